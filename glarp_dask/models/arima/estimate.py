"""One task of an ARIMA fit: choose the orders of a block of series, and estimate each."""

from itertools import product
from typing import Any

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import SeriesBlock
from glarp_dask.engine.checkpoints import State
from glarp_dask.models.arima.dataset import process_of
from glarp_dask.models.arima.options import ARIMAOptions
from glarp_dask.solvers.arma.estimates import (
    ARMAEstimate,
    least_squares,
    most_likely,
    standard_errors,
    yule_walker,
)
from glarp_dask.solvers.arma.polynomials import Orders, differenced, differences, is_stationary
from glarp_dask.solvers.arma.posterior import posterior_draws
from glarp_dask.solvers.arma.sample import Sample
from glarp_dask.solvers.stats.autocovariance import kpss, long_run_moments
from glarp_dask.solvers.stats.chain_mixing import mixing

# The first three are the outcomes of a search.
STATUSES = (
    *("converged", "iteration cap", "no unique fit", "not stationary", "not mixed"),
    *("constant", "too few values", "missing"),
)
_PATIENCE = 2  # weights beyond the best order so far
_MOST_R_HAT = 1.1


def fit_block(
    block: SeriesBlock, model: ARIMAOptions, first: Array, ticks: Array, kept: Array | None = None
) -> State:
    """Arrays with the series first. `draws` is (series, draw, term): weights, mean, slope and variance.

    `kept` (all series, 4) has the p, d, q and drift that an update keeps, or −1 where they are to be chosen.
    """
    values, widest = block.load(), model._widest
    size = values.shape[1]
    found = {
        "draws": np.full((size, model.draws if model.method == "bayes" else 1, widest.size + 3), np.nan),
        "standard_error": np.full((size, widest.size + 2), np.nan),
        "order": np.zeros((size, 3), np.int8),
        "status": np.full(size, STATUSES.index("too few values"), np.int8),
        "n_used": np.zeros(size, int),
    } | {name: np.full(size, np.nan) for name in ("log_likelihood", "aic")}
    if model.method == "bayes":
        found |= {name: np.full(size, np.nan) for name in ("r_hat", "effective_draws")}
    found["order"][:, 1] = _choose_differences(values, model, first)
    sloping = _choose_slopes(values, model, first, found["order"][:, 1])
    kept = np.full((size, 4), -1, np.int8) if kept is None else kept[block.columns]
    known = kept[:, 0] >= 0
    found["order"][known, 1], sloping[known] = kept[known, 1], kept[known, 3]
    for count, slope in product(model._differences, (False, True)):
        if len(columns := np.flatnonzero((found["order"][:, 1] == count) & (sloping == slope))):
            delta = differences(count, model.seasonal_order[1], widest.period)
            terms = (model.trend != "none" and not len(delta), slope)
            own = values if len(columns) == size else values[:, columns]
            _OrderSearch(Sample(own, first, ticks, delta, terms, widest.p), model, found, columns).run(
                kept[columns]
            )
    ending = process_of(model, found["draws"], found["order"][:, 1]).ending(values, first, ticks)
    return found | ending._asdict()


def _choose_differences(values: Array, model: ARIMAOptions, first: Array) -> Any:
    """The fewest differences after which the KPSS test, at 5%, accepts a stationary level."""
    counts = np.full(values.shape[1], model._differences[0])
    for count in model._differences[:-1]:
        delta, left = differences(count, model.seasonal_order[1], model._widest.period), counts == count
        with np.errstate(invalid="ignore"):
            counts[left] += kpss(differenced(values[:, left], delta, first), first)[1] < 0.05
    return counts


def _choose_slopes(values: Array, model: ARIMAOptions, first: Array, counts: Array) -> Array:
    """Beside a chosen order with one difference, a drift of more than two standard errors is kept."""
    sloping, seasonal_count = np.full(len(counts), model.trend == "linear"), model.seasonal_order[1]
    free = model.trend == model.order == "auto" and model.method != "yule-walker"
    if free and (once := counts + seasonal_count == 1).any():
        delta = differences(1 - seasonal_count, seasonal_count, model._widest.period)
        with np.errstate(invalid="ignore"):
            count, mean, long_run = long_run_moments(differenced(values[:, once], delta, first), first)
        sloping[once] = count * mean**2 > 4 * long_run
    return sloping


class _OrderSearch:
    """Tries the candidate orders on one sample, and fills the rows `columns` of `found` with the best."""

    def __init__(self, sample: Sample, model: ARIMAOptions, found: State, columns: Array) -> None:
        self.sample, self.model, self.found, self.columns = sample, model, found, columns
        self.conditional = model.method == "conditional"

    def run(self, given: Array) -> None:
        with np.errstate(invalid="ignore"):
            usable, count = self._screen(), self.sample.moments.n
        best, best_size = np.full(len(count), np.inf), np.zeros(len(count), int)
        winner, trials = np.full(len(count), -1), []
        for number, orders in enumerate(candidates := self._candidates()):
            reach = orders.p + orders.seasonal_p * orders.period if self.conditional else 0
            hopeful = usable & (count - reach > orders.size + sum(self.sample.terms) + 1)
            if len(candidates) > 1 and not self._has_closed_form(self.model._widest):
                hopeful &= (orders.p + orders.q <= best_size + _PATIENCE) | (given[:, 0] >= 0)
            hopeful &= (given[:, 0] < 0) | ((given[:, 0] == orders.p) & (given[:, 2] == orders.q))
            if len(which := np.flatnonzero(hopeful)):
                fit = self._estimate(orders, which)
                score = np.nan_to_num(self._criterion(orders, fit, self.model.criterion), nan=1e300)
                wins = which[better := score < best[which]]
                best[wins], best_size[wins], winner[wins] = score[better], orders.p + orders.q, number
                trials.append((number, orders, which, fit))
        for number, orders, which, fit in trials:
            if (kept := winner[which] == number).all():
                self._keep(orders, which, fit)
            elif kept.any():
                self._keep(
                    orders,
                    which[kept],
                    ARMAEstimate._make(part if part is None else part[kept] for part in fit),
                )

    def _candidates(self) -> list[Orders]:
        widest = self.model._widest
        if self.model.order != "auto":
            return [widest]
        pairs = sorted(product(range(widest.p + 1), range(widest.q + 1)), key=sum)
        return [widest._replace(p=p, q=q) for p, q in pairs]

    def _screen(self) -> Array:
        """Mark the series that need no search or allow none, and say which others are left."""
        sample, found = self.sample, self.found
        count, mean, covariances = sample.moments
        # The moments count finite values, so only the series that fall short need another pass.
        gappy = np.flatnonzero(count < len(sample.values))
        empty = gappy[np.isnan(sample.values[:, gappy]).all(axis=0)]
        constant = (count > 1) & (covariances[0] <= 1e-26 * mean**2)
        for name, marked in (("missing", empty), ("constant", constant)):
            found["status"][self.columns[marked]] = STATUSES.index(name)
        if constant.any():
            terms = np.zeros((constant.sum(), found["draws"].shape[-1]))
            if not len(sample.delta):
                terms[:, -3] = mean[constant]
            elif sample.terms[1]:
                terms[:, -2] = sample.rough_trend[constant, 0]
            else:
                terms[:, -1] = mean[constant] ** 2
            found["draws"][self.columns[constant]] = terms[:, None]
        return ~constant

    def _has_closed_form(self, orders: Orders) -> bool:
        regression = self.conditional and orders.pure_ar and not self.sample.terms[1]
        return regression or self.model.method == "yule-walker"

    def _estimate(self, orders: Orders, which: Array) -> ARMAEstimate:
        if self._has_closed_form(orders):
            return (least_squares if self.conditional else yule_walker)(self.sample, orders, which)
        return most_likely(self.sample, orders, which, self.conditional, self.model.max_iter)

    def _criterion(self, orders: Orders, fit: ARMAEstimate, name: str) -> Array:
        size = orders.size + sum(self.sample.terms) + 1
        if name == "aicc":
            return 2 * size * fit.n / np.maximum(fit.n - size - 1, 1e-3) - 2 * fit.log_likelihood
        return size * (np.log(fit.n) if name == "bic" else 2) - 2 * fit.log_likelihood

    def _keep(self, orders: Orders, which: Array, fit: ARMAEstimate) -> None:
        found, status, errors = self.found, fit.outcome.copy(), fit.errors
        rows = slice(None) if len(which) == len(found["status"]) else self.columns[which]
        draws = np.concatenate([fit.terms, fit.variance[:, None]], axis=1)[:, None]
        if self.model.method == "bayes":
            draws = posterior_draws(self.sample, orders, which, self.model.draws, self.model.seed)
            errors = draws[..., :-1].std(axis=1, ddof=1)
            r_hat, effective = mixing(draws.transpose(1, 0, 2)[None])
            found["r_hat"][rows] = np.fmax.reduce(r_hat, axis=1)
            found["effective_draws"][rows] = np.fmin.reduce(effective, axis=1)
            status = np.where(found["r_hat"][rows] > _MOST_R_HAT, STATUSES.index("not mixed"), 0)
        elif errors is None:
            errors = standard_errors(self.sample, orders, which, fit, self.conditional)
        if self.conditional:
            stationary = is_stationary(orders.expand(fit.terms[:, :-2])[0])
            status[~stationary & (status == 0)] = STATUSES.index("not stationary")
        if (failed := np.isnan(fit.variance)).any():
            status[failed], draws[failed] = STATUSES.index("no unique fit"), np.nan
        found["draws"][rows], found["standard_error"][rows] = (
            self._widened(orders, x) for x in (draws, errors)
        )
        found["order"][rows, 0], found["order"][rows, 2], found["status"][rows] = orders.p, orders.q, status
        found["log_likelihood"][rows], found["n_used"][rows] = fit.log_likelihood, fit.n
        found["aic"][rows] = self._criterion(orders, fit, "aic")

    def _widened(self, orders: Orders, terms: Array) -> Array:
        """With zeros for the lags that these orders lack."""
        widest = self.model._widest
        lacking = [orders.p] * (widest.p - orders.p) + [orders.p + orders.q] * (widest.q - orders.q)
        return np.insert(terms, lacking, 0, axis=-1) if lacking else terms
