"""The design of one estimator, from its own model and its parents' adverts alone."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from pnp_estimator.design import cache
from pnp_estimator.design.certificate import certify
from pnp_estimator.design.explain import refusal, undetectable
from pnp_estimator.design.gains import Gains
from pnp_estimator.design.result import Design, Job
from pnp_estimator.design.scaled import ScaledModel
from pnp_estimator.model.arrays import Array
from pnp_estimator.model.discretise import discretise
from pnp_estimator.model.local import LocalModel
from pnp_estimator.model.scenario import DesignOptions


def run_job(job: Job) -> Design:
    """Return the best certified design, or else the best that was found with the reason."""
    model = discretise(job.problem)
    if job.old is not None and job.keep:
        kept = _judge(model, _carried_over(model, job.old, {}), job.options, kept_gain=True)
        if kept.feasible:
            return kept
    designs = [_cached_search(model, job.options)]
    if job.old is not None:
        found = designs[0].gains.parents
        for gains in (_carried_over(model, job.old, found), Gains(job.old.L, found)):
            designs.append(_judge(model, gains, job.options, kept_gain=True))
    return _best(designs, job.options)


def _best(designs: list[Design], options: DesignOptions) -> Design:
    def rank(design: Design) -> tuple[bool, float]:
        c = design.certificate
        return not design.feasible, max(c.beta, c.gamma) if options.method == "lq" else c.usage

    return min(designs, key=rank)


def _carried_over(model: LocalModel, old: Gains, new: Mapping[str, Array]) -> Gains:
    """Return the old gains for the parents that remain, and `new` ones for the others."""
    L_ij = {**new, **old.parents}
    return Gains(
        old.L,
        {
            j: L_ij[j]
            for j, link in model.parents.items()
            if j in L_ij and L_ij[j].shape[1] == len(link.advert.C)
        },
    )


def _judge(
    model: LocalModel, gains: Gains, options: DesignOptions, *, kept_gain: bool = False
) -> Design:
    gains = _on_trusted_outputs(model, gains)
    certificate = certify(model, gains)
    reason = refusal(model, gains, certificate, options)
    return Design(model, gains, certificate, reason, kept_gain, options)


def _on_trusted_outputs(model: LocalModel, gains: Gains) -> Gains:
    """Return `gains` with zero columns for blind outputs, and for the parents' unusable ones."""
    L_ij = {j: np.where(model.parents[j].advert.usable, L, 0.0) for j, L in gains.parents.items()}
    return Gains(np.where(model.blind, 0.0, gains.L), {j: L for j, L in L_ij.items() if L.any()})


def _cached_search(model: LocalModel, options: DesignOptions) -> Design:
    if (gains := cache.load(model, options)) is not None:
        design = _judge(model, gains, options)
        if design.feasible:
            return design
    design = _search(model, options)
    if design.feasible:
        cache.store(model, options, design.gains)
    return design


def _search(model: LocalModel, options: DesignOptions) -> Design:
    from pnp_estimator.design.riccati import hidden_mode

    scaled = ScaledModel.of(model)
    no_gain = Gains(np.zeros(model.subsystem.C.T.shape), {})
    if mode := hidden_mode(scaled.A, scaled.C, options.decay_rate or 1 - 1e-6):
        return replace(_judge(model, no_gain, options), reason=undetectable(model, *mode))

    designs = []
    for candidates in _candidates(model, scaled, options):
        designs += [_judge(model, gains, options) for gains in candidates]
        if any(design.feasible for design in designs):
            break
    return _best(designs or [_judge(model, no_gain, options)], options)


def _candidates(
    model: LocalModel, scaled: ScaledModel, options: DesignOptions
) -> Iterator[list[Gains]]:
    """Yield rounds of gains. A further round is asked for only while none has certified."""
    from pnp_estimator.design.coupling import coupling_gains
    from pnp_estimator.design.direct import direct_gains
    from pnp_estimator.design.lq import lq_candidates

    allowed = [j for j, link in model.parents.items() if options.may_use_output(link.use_output)]
    L_ij = coupling_gains(scaled, allowed, options.coupling_norm)
    decay = options.decay_rate or 1.0
    if not (scaled.C.any() or any(parent.C_ij.any() for parent in scaled.parents.values())):
        no_gain = np.zeros(scaled.C.T.shape)
        yield [scaled.gains(no_gain, L) for L in ({j: k.alone for j, k in L_ij.items()}, {})]
    elif options.method == "lq":
        for minima in lq_candidates(scaled, L_ij, decay):
            yield [scaled.gains(L, {j: k.at(L) for j, k in L_ij.items()}) for L in minima]
    else:
        # A certified design with less margin is worth more than a refusal.
        start = None
        for margin in options.margin * np.array([1, 0.1, 0.01]):
            if found := direct_gains(scaled, L_ij, margin, decay, start):
                start = found[0]
                yield [scaled.gains(*found)]
