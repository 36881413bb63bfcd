"""Successes in a known number of trials."""

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.families.base import CountFamily, Values, floats


class Binomial(CountFamily):
    """x ~ Binomial(N, 1/(1 + e^−η)). The dispersion is the number of trials N."""

    name = "binomial"
    support = "whole numbers from 0 to the number of trials"
    dispersion_in_loss = True
    max_eta = np.inf

    def largest(self, dispersion: Values) -> Values:
        return dispersion

    def log_density(self, x: Values, eta: Values, dispersion: Values) -> Array:
        x, trials = floats(x, self.largest(dispersion))
        log_ways = -special.betaln(x + 1, trials - x + 1) - np.log1p(trials)
        return log_ways - self.loss(x, eta, dispersion)

    def mean(self, eta: Values, dispersion: Values) -> Array:
        eta, dispersion = floats(eta, dispersion)
        return self.largest(dispersion) * special.expit(eta)

    def variance(self, eta: Values, dispersion: Values) -> Array:
        return self.mean(eta, dispersion) * special.expit(np.negative(eta))

    def link(self, mean: Values, dispersion: Values) -> Array:
        mean, dispersion = floats(mean, dispersion)
        return special.logit(mean / self.largest(dispersion))

    def cdf(self, x: Values, eta: Values, dispersion: Values) -> Array:
        x, eta, dispersion = floats(np.floor(x), eta, dispersion)
        failures = self.largest(dispersion) - x
        inside = special.betainc(failures, x + 1, special.expit(-eta))
        return np.where(x < 0, 0.0, np.where(failures <= 0, 1.0, inside))

    def sample(self, rng: np.random.Generator, eta: Values, dispersion: Values) -> Array:
        eta, dispersion = floats(eta, dispersion)
        trials = np.asarray(self.largest(dispersion), dtype=np.int64)
        return np.asarray(rng.binomial(trials, special.expit(eta)), dtype=float)
