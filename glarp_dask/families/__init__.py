"""Observation distributions: one file each, and one list of them."""

from glarp_dask.families.base import Family
from glarp_dask.families.bernoulli import Bernoulli
from glarp_dask.families.binomial import Binomial
from glarp_dask.families.com_poisson import ComPoisson
from glarp_dask.families.exponential import Exponential
from glarp_dask.families.gaussian import Gaussian
from glarp_dask.families.gumbel import Gumbel
from glarp_dask.families.negative_binomial import NegativeBinomial
from glarp_dask.families.poisson import Poisson

__all__ = ["FAMILIES", "Family"]

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Gaussian(),
        Poisson(),
        Bernoulli(),
        Binomial(),
        NegativeBinomial(),
        Exponential(),
        ComPoisson(),
        Gumbel(),
    )
}
