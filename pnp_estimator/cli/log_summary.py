"""What the commands print about a log that they have read."""

from __future__ import annotations

from collections.abc import Iterator

from pnp_estimator.cli.terminal import say, table
from pnp_estimator.recordings.log_in import Log
from pnp_estimator.recordings.tally import ADVICE, Tally


def print_log_summary(log: Log) -> None:
    """Say, for each signal, how many values were used, held, dropped or missing, and why."""
    table(
        ["signal", "from", "steps used", "held", "missing", "values dropped"],
        (
            [s.name, s.origin, *map(str, (t.used, t.held, t.missing.total(), t.dropped.total()))]
            for s, t in ((signal, signal.tally) for signal in log.signals)
        ),
    )
    signals_by_reason: dict[str, list[str]] = {}
    for signal in log.signals:
        for reason in _reasons(signal.tally):
            signals_by_reason.setdefault(reason, []).append(signal.name)
    for reason, names in signals_by_reason.items():
        say(f"{', '.join(names)}: {reason}.")
    for note in log.notes:
        say(note)


def _reasons(tally: Tally) -> Iterator[str]:
    for cause in dict.fromkeys([*tally.missing, *tally.dropped]):
        missing, dropped = tally.missing[cause], tally.dropped[cause]
        counts = [f"{missing} missing"] * bool(missing) + [f"{dropped} dropped"] * bool(dropped)
        advice = ADVICE.get(cause, "") if missing else ""
        yield f"{' and '.join(counts)} because {tally.explain(cause)}{advice}"
    if tally.varied:
        yield (
            f"within {tally.varied} of the steps it moved from the value that was used, by up to "
            f"{tally.variation:.3g}; the bounds hold only if `disturbance_bound` covers that"
        )
