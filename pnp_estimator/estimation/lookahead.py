"""Error sets under gains that do not change, read from tables that are worked out in advance.

With a constant error matrix F, the set after t steps is the old set mapped by F^t, plus each step's
sources mapped by F^age. The sources have fixed directions, so a width is one entry of a table for
the old set, plus the product of the sources' recent sizes with a table by age.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from pnp_estimator.estimation.error_set import FOLD_EVERY, ErrorSets
from pnp_estimator.model.arrays import Array


class Lookahead:
    """Gives the widths that `ErrorSets` would, for the error matrices `Ft` and the rows `fresh`.

    Each of the `views` is the index of a set and a matrix of directions to measure it along.
    `errors` must be due for a fold.
    """

    def __init__(
        self, errors: ErrorSets, Ft: Array, fresh: Array, views: Sequence[tuple[int, Array]]
    ) -> None:
        sets, sources, n = fresh.shape
        powers = [np.tile(np.eye(n), (sets, 1, 1))]
        for _ in range(FOLD_EVERY):
            powers.append(powers[-1] @ Ft)
        self._powers = np.stack(powers, axis=1)
        past = self._powers[:, :-1]
        self._aged = (fresh[:, None] @ past).reshape(sets, -1, n)
        # Balls of radius r, one a step, add up to at most r times the zonotope of these rows.
        roots = [np.linalg.qr(each.reshape(-1, n), mode="r") for each in past]
        self._spread = np.sqrt(FOLD_EVERY) * np.array(roots)

        self._ahead = [(index, np.hstack(list(self._powers[index, 1:] @ D))) for index, D in views]
        by_age = [
            np.concatenate(
                [
                    np.linalg.norm(past[index] @ D, axis=1, keepdims=True),
                    np.abs(fresh[index] @ past[index] @ D),
                ],
                axis=1,
            )
            for index, D in views
        ]
        self._table = np.concatenate(by_age, axis=2).reshape(FOLD_EVERY * (1 + sources), -1)
        self._sizes = np.zeros(len(self._table))  # Filled from the end, so the youngest come first.
        self._errors, self._steps, self._stride = errors, 0, 1 + sources
        self._begin()

    def advance(self, sizes: Array, rounding: float) -> Array:
        """Take a step whose sources have these sizes, and return the widths of all views."""
        if self._steps == FOLD_EVERY:
            self._errors = self.errors()
            self._begin()
        old = self._old[self._steps]
        self._steps += 1
        count = self._steps * self._stride
        recent = self._sizes[-count:]
        recent[0], recent[1 : self._stride] = rounding, sizes
        return old + recent.dot(self._table[:count])

    def errors(self) -> ErrorSets:
        """Return the sets as they are now."""
        errors, steps = copy.copy(self._errors), self._steps
        if steps:
            recent = self._sizes[-steps * self._stride :].reshape(steps, -1)
            sizes, Ft = recent[:, 1:].reshape(-1, 1), self._powers[:, steps]
            rows = [sizes * self._aged[:, : len(sizes)], recent[:, 0].max() * self._spread]
            errors.advance(Ft, np.concatenate(rows, axis=1), 0.0, 0.0, steps)
        return errors

    def _begin(self) -> None:
        self._errors.fold()
        old = [self._errors.widths_of(index, ahead) for index, ahead in self._ahead]
        self._old, self._steps = np.hstack([each.reshape(FOLD_EVERY, -1) for each in old]), 0
