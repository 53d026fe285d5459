"""The arithmetic of one step under one design: next estimate, residuals, and new error terms."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pnp_estimator.design.gains import (
    coupling_matrix,
    merge_parallel,
    outside_sources,
    side_by_side,
)
from pnp_estimator.design.result import Design
from pnp_estimator.estimation.estimate import Estimate
from pnp_estimator.model.arrays import LARGEST, Array, peak

_EPS = float(np.finfo(float).eps)
_PARALLEL = 16 * _EPS
_LEAST_ROUNDING = 1e-60  # Keeps a decaying bound clear of subnormal numbers.
_ONE = np.ones(1)


class Terms(NamedTuple):
    """`x` is the next estimate. The next three fields are in scaled states; see ErrorSet."""

    x: Array
    sizes: Array  # Of Update.usual, in a usual step.
    rounding: float
    unusual: tuple[Array, Array] | None = None  # Any other step's error matrix and generators.
    impossible: int | None = None  # Index into Update.outputs of one that cannot be explained.
    unbounded: str = ""  # What is missing, if no bound can be given without it.
    complete: bool = True


class _Sparse:
    """A matrix of mostly zeros. An estimator's process does not import scipy."""

    def __init__(self, matrix: Array) -> None:
        self._size = len(matrix)
        self._rows, self._columns = (index.copy() for index in matrix.nonzero())
        self._values = matrix[self._rows, self._columns]

    def dot(self, z: Array) -> Array:
        terms = self._values * z[self._columns]
        return np.asarray(np.bincount(self._rows, terms, self._size))


class Update:
    """Everything in a step is linear in one vector z, so that two products do the usual step.

    z stacks the signals: x, u, y, and each parent's estimate and, where it is used, its y. Then
    come the bounds: the widths of the error along the rows of C, 1, and each parent's extent.
    """

    def __init__(self, design: Design) -> None:
        self._model = model = design.model
        self._gains = gains = design.gains
        s = model.subsystem
        self._scale = scale = s.error_bound.half_widths
        n, (p, m) = len(scale), (len(s.C), model.B.shape[1])
        self.A = (model.A + gains.L @ s.C) * scale / scale[:, None]

        sizes, bounds = {"x": n, "u": m, "y": p}, {"reach": p, "one": 1}
        for j, link in model.parents.items():
            sizes[f"x {j}"], bounds[f"extent {j}"] = link.advert.error_bound.generators.shape
            if j in gains.parents:
                sizes[f"y {j}"] = len(link.advert.C)
        self._split = split = sum(sizes.values())
        sizes |= bounds
        ends = np.cumsum(list(sizes.values()))
        self._at = {key: slice(end - sizes[key], end) for key, end in zip(sizes, ends, strict=True)}
        self._parents = [(j, j in gains.parents) for j in model.parents]
        pick = {key: np.eye(ends[-1])[at] for key, at in self._at.items()}

        free = model.A @ pick["x"] + model.B @ pick["u"]
        residuals = [pick["y"] - s.C @ pick["x"]]
        limits = [pick["reach"] + s.noise_bound.half_widths[:, None] * pick["one"]]
        ranges = [np.abs(s.C) @ scale]
        self.outputs = [("", index) for index in range(p)]
        outside = side_by_side(n, *outside_sources(model, gains).values())
        columns, scales = [outside], [np.ones((outside.shape[1], 1)) * pick["one"]]
        magnitude = np.zeros_like(free)  # Of each term before cancellation, for the rounding.
        for j, link in model.parents.items():
            advert, E = link.advert, link.advert.error_bound.generators
            free += link.A @ pick[f"x {j}"]
            size = np.abs(link.A)
            if j in gains.parents:
                residuals.append(pick[f"y {j}"] - advert.C @ pick[f"x {j}"])
                noise = advert.noise_bound.half_widths[:, None] * pick["one"]
                limits.append(np.abs(advert.C @ E) @ pick[f"extent {j}"] + noise)
                ranges.append(np.abs(advert.C) @ advert.error_bound.half_widths)
                self.outputs += [(j, index) for index in range(len(advert.C))]
                size = size + np.abs(gains.parents[j]) @ np.abs(advert.C)
            magnitude += size @ np.abs(E) @ pick[f"extent {j}"]
            columns.append(coupling_matrix(model, gains, j) @ E)
            scales.append(pick[f"extent {j}"])

        all_residuals = np.vstack(residuals)
        self._L = np.hstack([gains.L, *(gains.parents[j] for j, used in self._parents if used)])
        directions, weights = merge_parallel(np.hstack(columns) / scale[:, None], _PARALLEL)
        weights = weights @ np.vstack(scales)
        self.usual, self.sizes = directions.T.copy(), weights.sum(axis=1)

        # A residual is explained if it is no larger than its limit.
        output_scale = np.concatenate(ranges)[:, None]
        output_scale[output_scale == 0] = 1
        residual, limit = all_residuals / output_scale, np.vstack(limits) / output_scale
        self._free, self._output_scale = free[:, :split].copy(), output_scale[:, 0]
        self._next = (free - self._L @ all_residuals)[:, :split].copy()
        self._residuals, self._limits = residual[:, :split].copy(), limit[:, split:].copy()
        self._checks = 2 * len(residual)
        self._rest = _Sparse(np.vstack([residual - limit, -residual - limit, weights]))

        magnitude += np.abs(free) + np.abs(self._L) @ np.abs(all_residuals)
        terms = np.count_nonzero(magnitude, axis=1).max() + 32  # 32: the merging, and the plant.
        self._unit = terms * _EPS
        self._rounding = self._unit * (
            np.linalg.norm(magnitude / scale[:, None], axis=0)
            + np.abs(weights).sum(axis=0)
            + (np.abs(residual) + limit).max(axis=0, initial=0)
        )
        self._rounding[self._at["one"]] += _LEAST_ROUNDING
        own = (np.abs(model.A) + np.abs(gains.L) @ np.abs(s.C)) * scale / scale[:, None]
        self._own_rounding = self._unit * float(np.linalg.norm(own.sum(axis=1)))
        self._stand_in = np.zeros(ends[-1])

    def __call__(
        self,
        now: Estimate,
        reach: Array,
        u: Array,
        y: Array,
        parents: Mapping[str, Estimate],
        outputs: Mapping[str, Array],
    ) -> Terms:
        """Return the terms of the step from `now`, whose error reaches `reach` along C."""
        signals, bounds = [now.x, u, y], [reach, _ONE]
        try:
            for j, used in self._parents:
                parent = parents[j]
                signals += (parent.x, outputs[j]) if used else (parent.x,)
                bounds.append(parent.extent)
        except KeyError:
            return self._irregular(now, reach, u, y, parents, outputs)
        z = np.concatenate(signals + bounds)
        size = np.abs(z)
        if not peak(size) <= LARGEST or now.share == math.inf:
            return self._irregular(now, reach, u, y, parents, outputs)
        rounding = float(self._rounding.dot(size)) + self._own_rounding * now.share
        rest, checks = self._rest.dot(z), self._checks
        if checks and peak(rest[:checks]) > rounding:
            return self._irregular(now, reach, u, y, parents, outputs)
        self._stand_in = z
        return Terms(self._next.dot(z[: self._split]), rest[checks:], rounding)

    def _irregular(
        self,
        now: Estimate,
        reach: Array,
        u: Array,
        y: Array,
        parents: Mapping[str, Estimate],
        outputs: Mapping[str, Array],
    ) -> Terms:
        """Take a step with data missing or impossible. An output that is left out has no gain."""
        model, at, s = self._model, self._at, self._model.subsystem
        z = np.full(len(self._rounding), np.nan)
        z[at["x"]], z[at["u"]], z[at["y"]], z[at["reach"]], z[at["one"]] = now.x, u, y, reach, 1
        for j, used in self._parents:
            if j in parents:
                z[at[f"x {j}"]], z[at[f"extent {j}"]] = parents[j].x, parents[j].extent
            if used and j in outputs:
                z[at[f"y {j}"]] = outputs[j]
        known = np.abs(z) <= LARGEST
        z[~known] = 0
        complete = bool(known[: self._split].all())

        sources: list[Array] = [model.D @ s.disturbance_bound.generators]
        unbounded = ""
        if (absent := ~known[at["u"]]).any():
            if s.input_bound is None:
                unbounded = "an input is missing, and there is no input_bound"
                z[at["u"]][absent] = self._stand_in[at["u"]][absent]
            else:
                sources.append(model.B[:, absent] @ s.input_bound.generators[absent])
        errors = {}
        for j, link in model.parents.items():
            if known[at[f"extent {j}"]].all() and known[at[f"x {j}"]].all():
                errors[j] = link.advert.error_bound.generators * z[at[f"extent {j}"]]
            elif j in parents:
                unbounded = f"{j} has no bound"
            elif link.advert.state_bound is None:
                unbounded = f"{j} is not heard, and has no state_bound"
                z[at[f"x {j}"]] = self._stand_in[at[f"x {j}"]]
            else:
                errors[j] = link.advert.state_bound.generators  # Around an estimate of zero.
        self._stand_in = z

        rounding = float(self._rounding.dot(np.abs(z)))
        residuals, limits, split = self._residuals, self._limits, self._split
        measured = np.concatenate([known[at[key]] for key in at if key.split()[0] == "y"])
        checkable = measured & ~np.hstack([residuals, limits])[:, ~known].any(axis=1)
        checkable &= np.array([not j or j in parents for j, _ in self.outputs], dtype=bool)
        residual = residuals @ z[:split]
        failed = np.flatnonzero(checkable & (np.abs(residual) - limits @ z[split:] > rounding))
        if failed.size:
            measured[:] = False
        L = self._L * measured
        x = self._free @ z[:split] - L @ (residual * self._output_scale)
        if failed.size or unbounded or now.share == np.inf:
            impossible = int(failed.min()) if failed.size else None
            return Terms(x, self.sizes, rounding, None, impossible, unbounded, complete)

        start = len(s.C)
        sources.append(L[:, :start] @ s.noise_bound.generators)
        for j, link in model.parents.items():
            coupling = link.A
            if j in self._gains.parents:
                L_ij = L[:, start : start + len(link.advert.C)]
                coupling, start = coupling + L_ij @ link.advert.C, start + len(link.advert.C)
                sources.append(L_ij @ link.advert.noise_bound.generators)
            sources += [coupling @ errors[j], link.hold_error]
        fresh = side_by_side(len(x), *sources).T / self._scale
        rounding += self._own_rounding * now.share + self._unit * float(np.abs(fresh).sum())
        A = (model.A + L[:, : len(s.C)] @ s.C) * self._scale / self._scale[:, None]
        return Terms(x, self.sizes, rounding, (A, fresh), complete=complete)
