"""The state equation: what the input and the parents do to the subsystem in one step."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pnp_estimator.estimation import allowance
from pnp_estimator.estimation.assumptions import Trust
from pnp_estimator.estimation.estimate import Estimate
from pnp_estimator.estimation.linear_map import from_blocks
from pnp_estimator.estimation.scaled import ScaledModel, ScaledParent
from pnp_estimator.estimation.sources import UsualSources, from_parent, on_state
from pnp_estimator.model.arrays import LARGEST, Array, Mask, peak


@dataclass(slots=True, eq=False)
class Forcing:
    """The arguments of `paper.update` that all filters share, and the sources of their errors."""

    u: Array
    x_j: Array
    r_j: Array
    sources: Array
    rounding: float
    complete: bool = True
    unbounded: str = ""  # What is missing, if no bound can be given without it.
    contradiction: str = ""  # A parent's output that its own estimate cannot explain.
    shift: Array | None = None  # Added to the next estimate while a link is uncertain.


class StateEquation:
    """Gathers a step's input and parents, and stands in for what is missing.

    It works on one vector z: u, the parents' estimates, their outputs, and the factors of
    `UsualSources`, which begin with the parents' extents.
    """

    def __init__(self, model: ScaledModel) -> None:
        self._model, parents = model, model.parents
        self.usual = usual = UsualSources(model)
        ends = np.cumsum([model.m, model.A_ij.shape[1], model.L_ij.shape[1], usual.extents])
        self._u, self._x, self._y, self._extent = map(
            slice, [0, *ends[:-1].tolist()], ends.tolist()
        )
        self._factors = slice(self._extent.start, None)
        self._ones = np.ones(usual.factors - usual.extents)
        self._absent = [
            (
                j,
                np.full(len(j.E), np.nan),
                np.full(j.E.shape[1], np.nan),
                np.full(len(j.C_j), np.nan),
            )
            for j in parents
        ]
        self._origin = np.concatenate(
            [
                model.subsystem.u0,
                *(j.advert.x0 for j in parents),
                *(j.y0 for j in parents),
                np.zeros(usual.factors),
            ]
        )
        self._scale = np.concatenate(
            [
                np.ones(model.m),
                *(j.state_scale for j in parents),
                *(j.output_scale for j in parents),
                np.ones(usual.factors),
            ]
        )
        self.last: Array = np.zeros(len(self._origin))
        self._noise = np.concatenate([[], *(np.abs(j.V).sum(axis=1) for j in parents)])
        shape = len(self._noise), len(self._origin)
        self._residuals = from_blocks(
            shape,
            [(j.y.start, self._y.start + j.y.start, np.eye(len(j.C_j))) for j in parents]
            + [(j.y.start, self._x.start + j.x.start, -j.C_j) for j in parents],
        )
        self._limits = from_blocks(
            shape,
            [(j.y.start, self._extent.start + j.extent.start, np.abs(j.C_j @ j.E)) for j in parents]
            + [(0, shape[1] - 1, self._noise[:, None])],
        )
        self._unit = allowance.unit(model)
        self._weights = self._rounding_weights()
        self._raw_weights = self._weights / self._scale
        self._least = float(self._raw_weights @ np.abs(self._origin))

    def read(
        self, u: Array, parents: Mapping[str, Estimate], outputs: Mapping[str, Array], trust: Trust
    ) -> Forcing:
        z = self._stack(u, parents, outputs)
        size = np.abs(z)
        if peak(size) <= LARGEST:
            return self._forcing((z - self._origin) / self._scale)
        known = size <= LARGEST
        z = (np.where(known, z, self._origin) - self._origin) / self._scale
        return self._stand_in(z, known, parents, trust)

    def complete(
        self, u: Array, parents: Mapping[str, Estimate], outputs: Mapping[str, Array]
    ) -> tuple[Array, float] | None:
        """Return z and the allowance for rounding, unless something is missing."""
        z = self._stack(u, parents, outputs)
        size = np.abs(z)
        if not peak(size) <= LARGEST:
            return None
        self.last = (z - self._origin) / self._scale
        return self.last, 2 * self._least + float(self._raw_weights.dot(size))

    def matrices(self) -> tuple[Array, Array, Array, Array, Array]:
        """Return the maps from z to u, x_j, r_j, the limits of r_j, and the sources' sizes."""
        z = np.eye(len(self._origin))
        r_j, limits = (np.array([*map(f, z)]).T for f in (self._residuals, self._limits))
        sizes = np.array([*map(self.usual.sizes, z[:, self._factors])]).T
        return z[self._u], z[self._x], r_j, limits, sizes

    def _stack(
        self, u: Array, parents: Mapping[str, Estimate], outputs: Mapping[str, Array]
    ) -> Array:
        states, readings, extents = [u], [], []
        for j, no_state, no_extent, no_output in self._absent:
            parent = parents.get(j.name)
            states.append(no_state if parent is None else parent.x)
            extents.append(no_extent if parent is None else parent.extent)
            if no_output.size:
                y = outputs.get(j.name)
                readings.append(
                    no_output if y is None else y if j.used is None else np.asarray(y)[j.used]
                )
        return np.concatenate([*states, *readings, *extents, self._ones])

    def _forcing(self, z: Array, measured: Array | None = None) -> Forcing:
        """Form the parents' residuals, and check them against the parents' own bounds."""
        self.last, r_j = z, self._residuals(z)
        if measured is not None:
            r_j *= measured
        rounding = self._least + float(self._weights.dot(np.abs(z)))
        forcing = Forcing(z[self._u], z[self._x], r_j, self.usual.rows(z[self._factors]), rounding)
        if r_j.size and peak(excess := np.abs(r_j) - self._limits(z)) > rounding:
            forcing.contradiction = self._name_output(int(excess.argmax()))
        return forcing

    def _stand_in(
        self, z: Array, known: Mask, parents: Mapping[str, Estimate], trust: Trust
    ) -> Forcing:
        """Replace what is not known by the centre of its stated bound, and add that bound.

        Without such a bound, the last value keeps the estimate going, but nothing can be claimed.
        """
        model, s = self._model, self._model.subsystem
        further, unbounded = [], ""
        if not (present := known[self._u]).all():
            absent, U = ~present, s.input_bound
            if U is not None and trust.input_bound:
                z[self._u][absent] = (s.input_centre - s.u0)[absent]
                further.append(on_state(model, model.B[:, absent] @ U.generators[absent]))
            else:
                z[self._u][absent] = self.last[self._u][absent]
                lack = "there is no input_bound" if U is None else "input_bound has been exceeded"
                unbounded = f"an input is missing, and {lack}"

        measured, whole = known[self._y].astype(float), known[self._x.start :].all()
        factors, replaced = z[self._factors], list[slice | int]()
        for index, j in enumerate(() if whole else model.parents):
            extent = factors[j.extent]
            if not (known[self._x][j.x].all() and known[self._extent][j.extent].all()):
                errors, lack = self._unheard(j, z, measured, j.name in parents, trust)
                unbounded = unbounded or lack
            elif not measured[j.y].all():
                errors = j.E * extent
            else:
                continue
            L_ij = j.L_ij * measured[j.y]
            further += [from_parent(j, errors, L_ij), on_state(model, L_ij @ j.V)]
            replaced += [j.extent, self.usual.extents + index]

        forcing = self._forcing(z, measured)
        forcing.complete, forcing.unbounded = False, unbounded
        if replaced:
            factors = factors.copy()
            for place in replaced:
                factors[place] = 0
            forcing.sources = self.usual.rows(factors)
        if further:
            rows = np.concatenate(further)
            forcing.sources = np.concatenate([forcing.sources, rows[rows.any(axis=1)]])
            forcing.rounding += self._unit * float(np.abs(rows).sum())
        if not present.all() and s.input_bound is not None:
            forcing.rounding += float(self._weights[self._u] @ s.input_bound.half_widths)
        return forcing

    def _unheard(
        self, j: ScaledParent, z: Array, measured: Array, heard: bool, trust: Trust
    ) -> tuple[Array, str]:
        """Put a parent without a bound into z. Return its error's generators, and what lacks."""
        X, x, extent = j.advert.state_bound, z[self._x][j.x], z[self._extent][j.extent]
        if X is not None and not heard and j.name not in trust.broken_parents:
            x[:] = (j.advert.state_centre - j.advert.x0) / j.state_scale
            extent[:] = np.abs(j.advert.error_bound.facets @ X.generators).sum(axis=1).max()
            errors = X.generators / j.state_scale[:, None]
            limit = np.abs(j.C_j @ errors).sum(axis=1) + self._noise[j.y]
            if (measured[j.y] * np.abs(z[self._y][j.y] - j.C_j @ x) <= limit * (1 + 1e-9)).all():
                return errors, ""
            trust.broken_parents.add(j.name)
        if not heard:
            x[:] = self.last[self._x][j.x]
        measured[j.y] = extent[:] = 0
        if not j.A_ij.any():  # Only some outputs see this parent, and they are left out.
            return j.E[:, :0], ""
        if heard:
            return j.E[:, :0], f"{j.name} has no bound"
        lack = "has no state_bound" if X is None else "has left its state_bound"
        return j.E[:, :0], f"{j.name} is not heard, and {lack}"

    def _name_output(self, index: int) -> str:
        j = next(j for j in self._model.parents if index < j.y.stop)
        output = index - j.y.start if j.used is None else j.used[index - j.y.start]
        return f"output {output} of {j.name} contradicts that estimator's bound"

    def _rounding_weights(self) -> Array:
        """Return w such that ``w @ |z|`` bounds the rounding of all that depends on z."""
        model, unit = self._model, self._unit
        error = model.matrix_error[:, model.n :]
        weights = np.zeros(len(self._origin))
        weights[: self._x.stop] = allowance.columns(error)
        weights[self._u] += unit * allowance.columns(model.B)
        weights[self._y] = unit * (allowance.columns(model.L_ij) + 1)
        weights[self._factors] = unit * self.usual.lengths()
        for j in model.parents:
            terms = np.abs(j.A_ij) + np.abs(j.L_ij) @ np.abs(j.C_j)
            state = weights[self._x][j.x]
            state += unit * allowance.columns(np.vstack([terms, j.C_j]))
            weights[self._extent][j.extent] += state @ np.abs(j.E)
        return weights
