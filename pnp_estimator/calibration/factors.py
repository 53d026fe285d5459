"""The questions that `validate` puts to a program: by what factor must which bounds grow?"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pnp_estimator.calibration.least_widths import Solution, least_widths
from pnp_estimator.calibration.program import HOLD, ROUNDING, Program
from pnp_estimator.calibration.validation import TOLERANCE
from pnp_estimator.model.arrays import Array

_LAST_RESORT = 1e3  # The cost of widening a bound that was to stay, against one that may grow.
_SLIGHT = 0.005  # Of a proof's weight.


@dataclass(frozen=True, eq=False)
class Factors:
    """A factor by subsystem, with which `solution` explains the program."""

    program: Program
    solution: Solution
    by_name: dict[str, float]

    @property
    def explained(self) -> bool:
        return max(self.by_name.values()) <= 1 + TOLERANCE

    @property
    def refuted(self) -> bool:
        """For the result of `together`: whether it is proven that the stated bounds fail."""
        return not self.explained and self.solution.floor > 0

    @property
    def weights(self) -> Array:
        """How much the proof leans on the bound of each z."""
        return np.abs(self.program.G.T @ self.solution.multipliers)


def _names(program: Program) -> tuple[list[str], Array]:
    """Return the subsystems, and a matrix that says which source is whose."""
    names = list(dict.fromkeys(source.name for source in program.sources))
    return names, np.eye(len(names))[[names.index(source.name) for source in program.sources]]


def together(program: Program) -> Factors:
    """Widen all bounds of a subsystem by one factor, with the least sum over the subsystems."""
    names, owners = _names(program)
    solution = least_widths(program, np.ones(len(owners)), owners, np.ones(len(names)))
    minor = solution.s < 0.2 * solution.s.max()
    if solution.floor > 0 and (solution.s[minor] > TOLERANCE).any():
        # A neighbour may have been widened only to spare the culprit a little.
        cost = np.where(minor, _LAST_RESORT * (1 + solution.s.max()), 1.0)
        again = least_widths(program, np.ones(len(owners)), owners, cost)
        solution = again if again.floor > 0 and (again.s[minor] < TOLERANCE).any() else solution
    return Factors(program, solution, dict(zip(names, (1 + solution.s).tolist(), strict=True)))


def alone(program: Program, key: str, failing: Mapping[str, float] | None = None) -> Factors:
    """Scale the bound `key` and keep the others. The factor is infinite where that cannot do.

    With `failing`, the factors of `together` that exceed 1, only those subsystems' bounds grow.
    Otherwise all are as small as they can be.
    """
    names, owners = _names(program)
    chosen = program.select(lambda s: s.key == key and (failing is None or s.name in failing))
    least = 0.0 if failing is None else 1.0
    growth = np.hstack([owners * chosen[:, None], owners * ~chosen[:, None]])
    cost = np.repeat([1.0, _LAST_RESORT * (max(failing.values()) if failing else 1)], len(names))
    solution = least_widths(program, np.where(chosen, least, 1.0), growth, cost, gap=1e-3)
    own, others = np.split(solution.s, 2)
    forced = others > TOLERANCE
    spills = any(f and name not in (failing or ()) for name, f in zip(names, forced, strict=True))
    factors = np.where(forced | spills, np.inf, least + own)
    return Factors(program, solution, dict(zip(names, factors.tolist(), strict=True)))


def remedies(refutation: Factors) -> dict[str, dict[str, float]]:
    """Return, for each subsystem that fails, the bounds that could each mend it, by factor."""
    program = refutation.program
    failing = {name: f for name, f in refutation.by_name.items() if f > 1 + TOLERANCE}
    weights = program.by_source(refutation.weights) * program.select(lambda s: s.name in failing)
    found: dict[str, dict[str, float]] = {name: {} for name in failing}
    for key in dict.fromkeys(s.key for s in program.sources if s.key not in (HOLD, ROUNDING)):
        if weights[[s.key == key for s in program.sources]].sum() > _SLIGHT * weights.sum():
            for name, factor in alone(program, key, failing).by_name.items():
                if name in failing and 1 + TOLERANCE < factor < np.inf:
                    found[name][key] = factor
    return {name: dict(sorted(keys.items(), key=lambda kv: kv[1])) for name, keys in found.items()}


def stretch(refutation: Factors, name: str) -> tuple[int, int]:
    """Return the first and the last step of all but the thin ends of the proof against `name`."""
    program = refutation.program
    own = program.select(lambda source: source.name == name)[program.z_source]
    first = int(program.z_step.min())
    weight = np.cumsum(np.bincount(program.z_step[own] - first, refutation.weights[own]))
    low, high = np.searchsorted(weight, weight[-1] * np.array([0.02, 0.98]))
    return first + int(low), first + int(high)
