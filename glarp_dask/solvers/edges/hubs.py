"""Evidence for edges that allows for hubs: sources that act on far more targets than others do."""

import numpy as np
from scipy import special

from glarp_dask._core.types import Array

_EFFECT_VARIANCES = (4, 16, 64, 256)  # of an edge's z, each as likely as the others
_LOG_ODDS = np.linspace(-7, 2, 37)
_SPREADS = (0.5, 1, 1.5, 2, 3)
_CLEAR_NATS = 10.0


def with_hubs(z: Array, between: Array) -> Array:
    """(target, source): −log P(no edge), from each pair's |z|. `between` marks the pairs of different series.

    The log odds are a_j + log mean_v N(z; 0, 1 + v) / N(z; 0, 1), where a_j ~ N(m, s²) belongs to the source.
    m and s are fitted to all pairs (empirical Bayes), and s is 0 unless the sources clearly differ. So the
    order of the pairs changes only in a network that has hubs.
    """
    log_factor = np.full(z.shape, -np.inf)
    for variance in _EFFECT_VARIANCES:
        log_factor = np.logaddexp(log_factor, (z**2 * variance / (1 + variance) - np.log1p(variance)) / 2)
    log_factor -= np.log(len(_EFFECT_VARIANCES))
    by_source = np.array(
        [
            np.sum(np.logaddexp(0, odds + log_factor) - np.logaddexp(0, odds), axis=0, where=between)
            for odds in _LOG_ODDS
        ]
    )
    priors = [
        special.log_softmax(-((_LOG_ODDS - mean) ** 2) / (2 * spread**2))
        for mean in _LOG_ODDS[::2]
        for spread in _SPREADS
    ]
    evidence = [special.logsumexp(by_source + prior[:, None], axis=0).sum() for prior in priors]
    alike = by_source.sum(axis=1)
    odds = _LOG_ODDS[alike.argmax()]
    if max(evidence) > alike.max() + _CLEAR_NATS:
        odds = _LOG_ODDS @ special.softmax(by_source + priors[int(np.argmax(evidence))][:, None], axis=0)
    return np.where(z > 0, np.logaddexp(0, odds + log_factor), 0)
