"""Events that happen or do not."""

from glarp_dask.families.base import Values
from glarp_dask.families.binomial import Binomial


class Bernoulli(Binomial):
    """The binomial with one trial."""

    name = "bernoulli"
    support = "0 or 1"
    dispersion_in_loss = False
    default_transform = "identity"

    def largest(self, dispersion: Values) -> Values:
        return 1.0
