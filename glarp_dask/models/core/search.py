"""The search along a grid of penalties, which ends early once the loss has stopped falling."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from glarp_dask._core.types import Array

Candidate = TypeVar("Candidate")


@dataclass(frozen=True)
class GridSearch:
    """Independent searches along one grid, such as one for each target. The arrays have an entry for each.

    A search stops `patience` steps past its best one, or when its loss is `margin` above its least.
    A step must gain more than `slack` to become the best.
    """

    going: Array
    best_step: Array
    least_loss: Array
    patience: int
    margin: float
    slack: float

    @classmethod
    def start(cls, count: int = 1, *, patience: int, margin: float = np.inf, slack: float = 0.0) -> Self:
        return cls(
            np.ones(count, bool), np.zeros(count, int), np.full(count, np.inf), patience, margin, slack
        )

    def record(self, step: int, losses: Array | float, may_stop: Array | bool = True) -> bool:
        """Take the losses at a step of the grid, and say whether any search goes on."""
        better = self.going & (losses < self.least_loss - self.slack)
        np.copyto(self.least_loss, losses, where=better)
        self.best_step[better] = step
        close = losses < self.least_loss + self.margin
        return self.stop(may_stop & (~close | (step - self.best_step >= self.patience)))

    def stop(self, which: Array) -> bool:
        """End the searches at these positions or under this mask, and say whether any goes on."""
        self.going[which] = False
        return bool(self.going.any())


def best_candidate(
    path: Iterable[tuple[Candidate, float]],
    *,
    patience: int,
    give_up: Callable[[Candidate], bool] = lambda _: False,
) -> Candidate:
    """The candidate with the least loss. `path` yields both, and is followed only as far as needed.

    `give_up` is asked of each candidate that is not the best so far, and can end the search at once.
    """
    search = GridSearch.start(patience=patience)
    for step, (candidate, loss) in enumerate(path):
        going = search.record(step, loss)
        if search.best_step[0] == step:
            best = candidate
        elif not going or give_up(candidate):
            break
    return best
