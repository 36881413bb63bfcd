"""The terms that pages use, each defined once."""

_TERMS = {
    "edge": "The past of one series, the source, helps to forecast another, the target, beyond what the "
    "other series tell. That need not be a cause: something unrecorded may drive both.",
    "lag": "How many steps lie between the source's value and the target's. Lag 0 is a link within one step, "
    "whose weight is a partial correlation.",
    "weight": "The effect of the source on the target at one lag, on the model's own scale. Where a pair is "
    "drawn once, as an arrow or a cell, this is its weight at its strongest lag.",
    "tested edge": "An edge that stands out from chance. Its weight is estimated again without a penalty, "
    "and lower and upper bound its 95% interval.",
    "estimate": "A weight that the fit kept because it seemed to help. The penalty shrinks it, and it may be "
    "noise.",
    "effect": "What was compared across subjects at each edge. Lower and upper bound its 95% interval.",
    "p-value": "The chance of evidence this strong if there were no effect.",
    "q-value": "The smallest false discovery rate at which the edge passes.",
    "false discovery rate": "The share of the passing edges that is expected to be false.",
    "influence": "The summed size of a series' tested weights on the other series.",
    "state": "A hidden signal that many series follow. Its map says how strongly each does.",
    "hidden driver": "An unrecorded signal that moves several series at once.",
    "band": "The range in which a value should fall, nine times in ten for a 90% band.",
    "coverage": "The share of values that did fall inside the band.",
    "baseline": "A forecast that needs no model, such as the last value or the series' average.",
    "RMSE": "The root mean squared error of the forecast's mean. Lower is better.",
    "CRPS": "The continuous ranked probability score: the error of the whole forecast distribution, in the "
    "data's units. Lower is better.",
    "quantile loss": "The error of the forecast's upper quantile. Lower is better.",
    "held out": "Scored on steps that the model had not seen. Figures from the training steps are too good.",
    "fold": "One round of fitting on earlier steps and scoring on later ones.",
    "horizon": "How many steps ahead a forecast looks.",
    "distance": "How much two fits differ; 0 means alike.",
    "cluster": "Fits that are closer to one another than to the rest.",
}
EDGES = ("edge", "lag", "weight", "tested edge", "estimate", "p-value", "q-value", "false discovery rate")
FORECASTS = ("band", "coverage", "baseline", "RMSE", "held out")


def defined(*terms: str) -> dict[str, str]:
    return {term: _TERMS[term] for term in terms}
