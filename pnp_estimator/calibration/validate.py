"""`validate`: can any disturbance and noise within the stated bounds explain the logs?"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pnp_estimator.calibration import factors, outliers
from pnp_estimator.calibration.equations import VALUE_TOLERANCE, equations, stated_terms
from pnp_estimator.calibration.factors import Factors
from pnp_estimator.calibration.log import Data, Log, Progress, read_logs
from pnp_estimator.calibration.program import DISTURBANCE, INPUT, RATE, STATE, Program
from pnp_estimator.calibration.ranges import is_box, shares, state_and_rate_shares
from pnp_estimator.calibration.scores import Comparison, compare
from pnp_estimator.calibration.validation import (
    TOLERANCE,
    UNDECIDED,
    Contradiction,
    Findings,
    Validation,
)
from pnp_estimator.calibration.windows import Window, patches, weaknesses, windows
from pnp_estimator.errors import InfeasibleError
from pnp_estimator.estimation.network import EstimatorNetwork
from pnp_estimator.model.scenario import Scenario


def validate(scenario: Scenario, *logs: Data, progress: Progress | None = None) -> Validation:
    """Decide whether the model and the bounds of a scenario can explain recorded runs.

    A log that keeps the assumptions is never rejected. The result says where a contradiction may
    have gone unseen.

    Parameters
    ----------
    scenario : Scenario
        The model, the bounds, and the plug changes that were made during each log.
    *logs : path, mapping or iterable
        Each is a file that `replay` reads; or the frames of `simulate`; or a mapping from a
        subsystem's name to ``(u, y)`` or ``(u, y, references)``. Those have the shapes (steps, m),
        (steps, p) and (steps, number of references), with NaN for what is missing.
    progress : callable, optional
        Called without arguments for each piece of work that is done.

    Returns
    -------
    Validation

    Examples
    --------
    A state that may move by 0.1 a step cannot follow readings that rise by 0.2:

    >>> from pnp_estimator import Network, Scenario, Subsystem, validate
    >>> tank = Subsystem("tank", A=1, C=1, error_bound=1, disturbance_bound=0.1, noise_bound=0.1)
    >>> scenario = Scenario(Network([tank], sample_time=1))
    >>> result = validate(scenario, {"tank": ([], [0.2 * k for k in range(11)])})
    >>> result.consistent
    False
    >>> round(result.subsystems["tank"].contradictions[0].remedies["disturbance_bound"], 1)
    1.8
    """
    return examine(scenario, logs, progress or (lambda: None))[0]


def examine(
    scenario: Scenario, data: Sequence[Data], progress: Progress
) -> tuple[Validation, list[Log], list[Comparison]]:
    """Return the validation, with the signals that a report draws."""
    scenario, notes = _without_refused_changes(scenario)
    logs = read_logs(data, scenario, progress)
    found = {name: Findings() for log in logs for stage in log.stages for name in stage.models}
    pieces = [window for patch in patches(logs) for log in logs for window in windows(log, patch)]
    limits = weaknesses(pieces)
    for window in pieces:
        limits += _Examination(window, found, progress).run()
    comparisons = []
    for log in logs:
        _check_inputs(log, found)
        notes += [f"{log.label}: {note}" for note in (*log.notes, *_silences(log))]
        try:
            comparisons += compare(scenario, log, progress)
        except InfeasibleError:
            notes.append("The references are not scored, as the design does not certify.")
    for comparison in comparisons:
        _score(comparison, found[comparison.name])
    for findings in found.values():
        findings.contradictions.sort(key=lambda contradiction: -contradiction.factor)
        findings.outliers = sorted(set(findings.outliers))
    limits, notes = (list(dict.fromkeys(texts)) for texts in (limits, notes))
    return Validation(found, tuple(limits), tuple(notes)), logs, comparisons


def _without_refused_changes(scenario: Scenario) -> tuple[Scenario, list[str]]:
    """Take out the plug changes that the estimators refuse, as `simulate` and `replay` do."""
    if not scenario.schedule:
        return scenario, []
    try:
        estimators = EstimatorNetwork(
            scenario.network, scenario.design, step=scenario.schedule[-1].step
        )
    except InfeasibleError:
        return scenario, []
    outcomes = list(
        zip(scenario.schedule, estimators.apply_due(deque(scenario.schedule)), strict=True)
    )
    notes = [
        f"The change of {outcome.name} at step {event.step} is refused, and taken as not made."
        for event, outcome in outcomes
        if not outcome.accepted
    ]
    made = tuple(event for event, outcome in outcomes if outcome.accepted)
    return Scenario(
        scenario.network, design=scenario.design, schedule=made, log=scenario.log
    ), notes


class _Examination:
    """The test of one window.

    The state and rate bounds seldom matter, and double the equations. So one comes in only when an
    explanation without it breaks it.
    """

    def __init__(self, window: Window, found: dict[str, Findings], progress: Progress) -> None:
        self.window, self.found, self.progress = window, found, progress
        patch = window.patch
        self.subsystems = {name: window.log.subsystems[name] for name in patch.names}
        self.ranges: dict[str, set[str]] = {}
        for name, s in self.subsystems.items():
            sets = {STATE: s.state_bound, RATE: s.rate_bound}
            self.ranges[name] = {k for k, z in sets.items() if z is not None and not is_box(z)}
        self.allowed = {name: s.outliers for name, s in self.subsystems.items() if s.outliers}
        self.blamed: outliers.Blamed = {}

    def run(self) -> list[str]:
        """Add to the findings, and return what could not be decided."""
        while True:
            answer = self._explain()
            self.progress()
            if not answer.explained:
                return self._unexplained(answer)
            taken = list(state_and_rate_shares(self.window, answer.program, answer.solution.x))
            broken = [(n, k) for n, k, share in taken if share > 1 and k not in self.ranges[n]]
            if not broken:
                break
            for name, key in broken:
                self.ranges[name].add(key)
        for name, factor in answer.by_name.items():
            if self.subsystems[name].disturbance_bound.generators.any():
                taken.append((name, DISTURBANCE, factor))
        for name, key, share in taken:
            if name in self.window.patch.core:
                self.found[name].use(key, min(share, 1.0))
        for name, steps in self.blamed.items():
            self.found[name].outliers += [(self.window.log.label, step) for step in steps]
        return []

    def _program(self, first: int, end: int) -> Program:
        window = replace(self.window, first=first, end=end)
        terms = {
            (stage, name): stated_terms(stage.models[name], self.ranges[name])
            for stage, _, _ in window.parts()
            for name in window.members(stage)
        }
        return equations(window, terms)

    def _explain(self) -> Factors:
        """Return an explanation with the least disturbance, or else the least widening of all."""
        program = self._program(self.window.first, self.window.end)
        self.blamed = {}
        if (least := factors.alone(program, DISTURBANCE)).explained:
            return least
        answer = factors.together(program)
        if answer.refuted and self.allowed:
            answer, self.blamed = outliers.blame(answer, self.allowed)
            if answer.explained and (least := factors.alone(answer.program, DISTURBANCE)).explained:
                return least
        return answer

    def _unexplained(self, answer: Factors) -> list[str]:
        log, proof = self.window.log, answer if answer.refuted else None
        if proof and self.allowed:
            proof = outliers.refute(self._program, self.allowed, answer, self.blamed)
        if proof is None:
            name = max(answer.by_name, key=answer.by_name.__getitem__)
            first, last = factors.stretch(answer, name)
            cause = (
                "No choice of outliers was found that explains them, but not all can be tried"
                if answer.refuted
                else "The solver neither explained nor refuted them"
            )
            return [f"{UNDECIDED}: steps {first} to {last} of {name} in {log.label}. {cause}."]
        for name, remedies in factors.remedies(proof).items():
            steps = factors.stretch(proof, name)
            self.found[name].contradictions.append(
                _contradiction(log, steps, proof.by_name[name], remedies)
            )
        return []


def _contradiction(
    log: Log, steps: Sequence[int], factor: float, remedies: dict[str, float]
) -> Contradiction:
    first, last = int(steps[0]), int(steps[-1])
    seconds = float(log.seconds(first)), float(log.seconds(last))
    return Contradiction(log.label, (first, last), seconds, factor, remedies)


def _check_inputs(log: Log, found: dict[str, Findings]) -> None:
    for stage in log.stages:
        rows = slice(*np.searchsorted(log.steps, [stage.first, stage.end]))
        for name, model in stage.models.items():
            s, u = model.subsystem, log.signals[name].u[rows]
            if s.input_bound is None or not u.size:
                continue
            taken = shares(s.input_bound, u - s.input_centre, VALUE_TOLERANCE * np.abs(u))
            beyond, most = log.steps[rows][taken > 1 + TOLERANCE].tolist(), float(taken.max())
            if beyond:
                found[name].contradictions.append(_contradiction(log, beyond, most, {INPUT: most}))
            else:
                found[name].use(INPUT, min(most, 1.0))


def _score(comparison: Comparison, findings: Findings) -> None:
    """A published bound that is false is a contradiction too, which windows may have missed."""
    findings.scores.append(comparison.score())
    log, outside = comparison.log, comparison.outside
    if outside.any() and not any(c.log == log.label for c in findings.contradictions):
        factor = float(comparison.overshoot[outside].max())
        findings.contradictions.append(_contradiction(log, log.steps[outside].tolist(), factor, {}))


def _silences(log: Log) -> list[str]:
    notes = []
    for name in dict.fromkeys(name for stage in log.stages for name in stage.models):
        signals = log.signals[name]
        for kind, values in (("output", signals.y), ("reference", signals.references)):
            for index in np.flatnonzero(np.isnan(values).all(axis=0)):
                notes.append(f"{kind} {index} of {name} has no value, so it tests nothing.")
    return notes
