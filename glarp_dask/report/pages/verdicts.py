"""The checks of a fit, each of which says in words whether it passed."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from glarp_dask._core.errors import InputError
from glarp_dask.data.provenance import in_words
from glarp_dask.evaluate.auto.fit import AutoFit
from glarp_dask.evaluate.auto.table import AVERAGE
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.network.fit import HasGraph
from glarp_dask.models.glarp.fit import GLARPFit
from glarp_dask.models.glarp.summary import held_out_ratio
from glarp_dask.report.charts import autocorrelations
from glarp_dask.report.pages.outlook import Errors, Outlook
from glarp_dask.report.pages.parts import Check

_SOUND = ("converged", "given", "silent", "constant")
_RARE_SCORE = 2.58  # standard errors, which chance exceeds once in a hundred times
_COVERAGE_SLACK = 0.04
_LEAST_MEMORY, _MOST_WITH_MEMORY = 0.15, 0.2
_MOST_R_HAT = 1.1
_BEATEN = 0.995  # a ratio of errors that no longer rounds to 1
_MIDDLE_SLACK, _LEAST_REPEAT = 0.1, 0.5
_FAR, _MOST_SIZED, _LONGEST_SIZED = 10, 2000, 500


def checks_of(outlook: Outlook, curves: dict[str, tuple[pd.Series, bool]]) -> list[Check]:
    fit, errors = outlook.fit, outlook.errors
    checks = [_convergence(fit), *_curve_checks(curves), *_stability(fit)]
    checks += _forecast_sizes(outlook)
    if skill := skill_check(fit, errors):
        checks.append(skill)
    if errors is not None:
        what = "values" if outlook.span.steps == 1 else f"totals over {outlook.span.words}"
        n_cells = int(np.isfinite(errors.pit).sum())
        checks += [
            coverage_check(errors.coverage, 0.9, n_cells, what),
            _shape(errors, n_cells, what),
            *_memory(errors),
        ]
    return checks


def _holds_its_share(covered: float, band: float, n_cells: float, slack: float) -> bool:
    """Whether `covered` is within `slack` of `band`, or within the binomial error of so many cells."""
    return bool(abs(covered - band) <= max(slack, _RARE_SCORE * np.sqrt(band * (1 - band) / n_cells)))


def coverage_check(covered: float, band: float, n_cells: float, what: str, subject: str = "") -> Check:
    """Passed if the band holds its share to within four points, or within chance if the cells are few."""
    passed = _holds_its_share(covered, band, n_cells, _COVERAGE_SLACK)
    verdict = "as it should" if passed else "so it is too narrow" if covered < band else "so it is too wide"
    whose = f" of {subject}" if subject else ""
    finding = f"The {band:.0%} band{whose} holds {covered:.1%} of the {what}, {verdict}."
    return Check(f"the bands{whose}", passed, finding)


def skill_check(fit: Fit[Any], errors: Errors | None) -> Check | None:
    """Passed if the forecasts beat the baselines wherever they were compared."""
    found = []
    if held_out := _held_out(fit):
        measure, ratio = held_out
        where = "On the steps that were held out to tune the model"
        found.append((ratio, f"{where}, the forecasts' {measure} is {against(ratio, 'the last value')}."))
    if errors is not None and (typical := errors.skill.median()).notna().any():
        ratio, baseline = typical.max(), f"its {typical.idxmax()}"
        where = "On the training steps, the typical series' one-step RMSE"
        found.append((ratio, f"{where} is {against(ratio, baseline)}, the better of two baselines."))
    if not found:
        return None
    # A comparison that fails is the one to read first.
    found.sort(key=lambda comparison: comparison[0] < _BEATEN)
    return Check("beating the baselines", bool(found[0][0] < _BEATEN), " ".join(words for _, words in found))


def _held_out(fit: Fit[Any]) -> tuple[str, float] | None:
    if isinstance(fit, AutoFit):
        ratio = fit.candidates.set_index("model")["relative_crps"][AVERAGE]
        return ("CRPS", ratio) if np.isfinite(ratio) else None
    ratio = held_out_ratio(fit) if isinstance(fit, GLARPFit) else None
    return None if ratio is None else ("RMSE", ratio)


def against(ratio: float, baseline: str) -> str:
    if abs(ratio - 1) <= 1 - _BEATEN:
        return f"the same as that of {baseline}"
    if ratio >= 2:
        return f"{ratio:.2g} times that of {baseline}"
    return f"{abs(ratio - 1):.0%} {'below' if ratio < 1 else 'above'} that of {baseline}"


def _convergence(fit: Fit[Any]) -> Check:
    counts = Counter(fit.status.values.tolist())
    found = in_words([f"{count:,} with the status {status!r}" for status, count in counts.most_common()])
    passed = set(counts) <= set(_SOUND)
    advice = "" if passed else " The table of series lists the doubtful ones first."
    return Check(
        "convergence",
        passed,
        f"The series are {found}.{advice}"
        if set(counts) != {"converged"}
        else "The fit of every series converged.",
    )


def _curve_checks(curves: dict[str, tuple[pd.Series, bool]]) -> Iterator[Check]:
    if "Tuning" in curves:
        curve = curves["Tuning"][0]
        if curve.idxmin() == curve.index.min() and curve.index.min() > 0:
            finding = "The weakest penalty that was tried did best, so an even weaker one might do better."
            yield Check("tuning", False, finding)
        elif curve.idxmin() == curve.index.max():
            yield Check("tuning", True, "The strongest penalty did best: edges add little to the forecasts.")
        else:
            yield Check("tuning", True, "The best penalty lies within the range that was tried.")
    if "Mixing of the chains" in curves:
        worst = float(curves["Mixing of the chains"][0].max())
        verdict = "agree" if worst <= _MOST_R_HAT else "disagree, so draw more samples"
        finding = f"The largest R-hat is {worst:.2f}, against a limit of {_MOST_R_HAT}: the chains {verdict}."
        yield Check("the sampler", worst <= _MOST_R_HAT, finding)


def _stability(fit: Fit[Any]) -> Iterator[Check]:
    try:
        if isinstance(fit, HasGraph):
            verdict = fit.stability()
            yield Check(
                "stability",
                verdict.stable,
                f"{verdict}{' Long forecasts may run away.' * (not verdict.stable)}",
            )
    except InputError:  # a fit of some targets only has no dynamics of its own
        return


def _forecast_sizes(outlook: Outlook) -> Iterator[Check]:
    """Some paths may leap to a level never seen and stay there, which the check of stability misses."""
    places = np.arange(0, len(outlook.fit.status), -(-len(outlook.fit.status) // _MOST_SIZED))
    if outlook.forecast is None or (record := outlook.record(places, _LONGEST_SIZED)) is None:
        return
    # The 1 keeps a first count in a silent series from being far out.
    seen = np.fmax.reduce(np.abs(record.values), axis=0) + (outlook.span.steps > 1)
    reach = np.fmax.reduce(np.abs(outlook.forecast["predicted_mean"].values[:, places]), axis=0)
    n_far = int(np.count_nonzero((reach > _FAR * seen) & (seen > 0)))
    finding = f"The forecast mean of {n_far or 'no'} series exceeds {_FAR} times its largest recent value."
    advice = " Do not use those forecasts beyond the first steps; `glarp fit auto` may do better." * (
        n_far > 0
    )
    yield Check("the size of the forecasts", not n_far, finding + advice)


def _shape(errors: Errors, n_cells: int, what: str) -> Check:
    """The 90% band may be right while the middle of the distribution is not, as with heavy tails."""
    share = np.count_nonzero(np.abs(errors.pit - 0.5) < 0.25) / n_cells
    passed = _holds_its_share(share, 0.5, n_cells, _MIDDLE_SLACK)
    verdict = "as it should" if passed else "so the distribution has the wrong shape; try another family"
    return Check(
        "the distribution",
        passed,
        f"The middle half of the forecasts holds {share:.0%} of the {what}, {verdict}.",
    )


def halves_checks(halves: pd.DataFrame | None) -> Iterator[Check]:
    if halves is None or (correlations := halves.set_index("part")["correlation"].dropna()).empty:
        return
    weak = list(correlations.index[correlations < _LEAST_REPEAT])
    finding = (
        f"The {in_words(weak or list(correlations.index))} {'do not ' * bool(weak)}repeat between the halves"
    )
    yield Check("repeating", not weak, f"{finding}, by a correlation of at least {_LEAST_REPEAT}.")


def _memory(errors: Errors) -> Iterator[Check]:
    lag_one = autocorrelations(errors.errors, np.array([1]))[0]
    if not len(lag_one):
        return
    share = float(np.mean(np.abs(lag_one) > max(_LEAST_MEMORY, _RARE_SCORE / np.sqrt(len(errors.errors)))))
    passed = share <= _MOST_WITH_MEMORY
    verdict = "so little of the past goes unused" if passed else "so the model misses some of the dynamics"
    finding = (
        f"In {share:.0%} of the series successive errors correlate by more than {_LEAST_MEMORY}, {verdict}."
    )
    yield Check("memory in the errors", passed, finding)
