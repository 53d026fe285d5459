"""What `simulate` and `replay` do with the frames of their run."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator

from pnp_estimator.cli.summary import Tally, print_caveat, print_verdicts
from pnp_estimator.cli.terminal import progress, say
from pnp_estimator.estimation.frame import Frame
from pnp_estimator.model.scenario import Scenario
from pnp_estimator.recordings.log_out import estimate_log, sample_log


def run_offline(
    scenario: Scenario,
    start: Callable[[Callable[..., None]], Iterator[Frame]],
    steps: int | None,
    *,
    out: str | None,
    report: str | None,
    log: str | None = None,
) -> int:
    """Call `start` with a function to count designs, write the files, and return the status."""
    with progress("designing", len(scenario.network.plugged)) as advance:
        frames = start(advance)
        first = list(itertools.islice(frames, 1))
    for frame in first:
        print_verdicts(design.verdict for design in frame.designs.values())
    print_caveat(scenario.network)
    tally, refused = Tally(), False
    sinks: list[Callable[[Frame], None]] = [tally.add]
    if report:
        from pnp_estimator.report.page import write_report
        from pnp_estimator.report.recorder import Recorder

        recorder = Recorder(scenario)
        sinks.append(recorder.add)
    with contextlib.ExitStack() as stack:
        for path, writer in ((out, estimate_log), (log, sample_log)):
            if path:
                sinks.append(stack.enter_context(writer(path, scenario)))
        sinks.append(stack.enter_context(progress("steps", steps)))
        for frame in itertools.chain(first, frames):
            for sink in sinks:
                sink(frame)
            for outcome in frame.outcomes:
                say(outcome.message if outcome.changed else f"Step {frame.step}: {outcome.message}")
                refused = refused or not outcome.accepted
    say()
    tally.print()
    if report:
        write_report(recorder, report)
    if written := [path for path in (out, log, report) if path]:
        say(f"Wrote {', '.join(written)}.")
    return int(tally.failed or refused)
