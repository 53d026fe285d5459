"""The findings of `validate` in words, for the terminal and for the page."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from pnp_estimator.calibration.program import DISTURBANCE, NOISE, START
from pnp_estimator.calibration.scores import Comparison
from pnp_estimator.calibration.validation import TOLERANCE, Contradiction, Findings, Validation
from pnp_estimator.model.subsystem import Subsystem
from pnp_estimator.rounding import at_most

SCORE_HEAD = (
    "reference",
    "log",
    "steps outside",
    "largest error",
    "median bound",
    "RMS error",
    "Kalman filter's",
)
_LISTED = 5


def verdict(result: Validation) -> str:
    if not result.consistent:
        return (
            "The model and its bounds cannot explain the logs, so published bounds may be false. "
            "Correct the model, or let `calibrate` find bounds that can."
        )
    if not result.decided:
        return "No contradiction was proven, but a part of the logs is not explained either."
    return (
        f"The model and its bounds can explain the logs, to within {TOLERANCE:.1%} of each bound. "
        "Another run may need more."
    )


def sentences(findings: Findings, s: Subsystem) -> Iterator[str]:
    """Yield what fails, the worst first; or else the room that is left."""
    for contradiction in findings.contradictions[:_LISTED]:
        yield _contradiction(contradiction, s)
    if (more := len(findings.contradictions) - _LISTED) > 0:
        yield f"{more} more stretches fail by less."
    if findings.consistent and findings.used:
        shares = ", ".join(f"{share:.0%} of {key}" for key, share in sorted(findings.used.items()))
        yield f"The logs need {shares}."
    if findings.outliers:
        steps = ", ".join(str(step) for _, step in findings.outliers[: 2 * _LISTED])
        rest = ", ..." if len(findings.outliers) > 2 * _LISTED else ""
        yield f"Taken as outliers: the outputs at step {steps}{rest}."


def _contradiction(c: Contradiction, s: Subsystem) -> str:
    times = " to ".join(f"{round(seconds, 6):.12g}" for seconds in c.seconds)
    place = f"{c.log}, steps {c.steps[0]} to {c.steps[1]} ({times} s)"
    if c.remedies:
        start = START if s.initial_error_bound is not None else "error_bound, as the start,"
        first, *others = ((start if k == START else k, at_most(f)) for k, f in c.remedies.items())
        instead = "".join(f" Or else {key} lacks {factor}." for key, factor in others)
        return f"{place}: {first[0]} lacks a factor of {first[1]}.{instead}"
    sets = {DISTURBANCE: s.disturbance_bound, NOISE: s.noise_bound}
    zeros = " and ".join(key for key, bound in sets.items() if not bound.half_widths.all())
    hint = f" No factor helps where a bound is zero, as in {zeros}." if zeros else ""
    factor = at_most(c.factor)
    return f"{place}: no bound alone mends it; together they lack a factor of {factor}.{hint}"


def score_rows(comparisons: Iterable[Comparison]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    for comparison in comparisons:
        score, s = comparison.score(), comparison.log.subsystems[comparison.name]
        figures = (score.largest_error, score.median_bound, score.rms, score.kalman_rms)
        rows.append(
            (
                f"{s.name} {s.state_names[score.state]}",
                score.log,
                f"{score.outside} of {score.steps}",
                *("none" if figure is None else f"{figure:.3g}" for figure in figures),
            )
        )
    return rows
