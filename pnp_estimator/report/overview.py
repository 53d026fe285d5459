"""The report's pictures of the whole network: who acts on whom, and what happened when."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pnp_estimator.report.chart import Chart
from pnp_estimator.report.layout import arrow, place
from pnp_estimator.report.markup import Markup, join, legend, tag
from pnp_estimator.report.recorder import PLUGGED, REFUSED, UNPLUGGED, Recorder
from pnp_estimator.report.style import COLOURS, percent
from pnp_estimator.report.trace import Trace

CLASSES = {PLUGGED: "plug", UNPLUGGED: "unplug", REFUSED: "refused"}

_SIGNS = {PLUGGED: "+", UNPLUGGED: "\N{MINUS SIGN}", REFUSED: "\N{MULTIPLICATION SIGN}"}
_PITCH, _RADIUS = 104, 27
_ROWS = 24  # Beyond so many, equal strips are drawn once.


def topology(recorder: Recorder) -> Markup:
    """Draw the network at the last step, with what is not plugged in then in grey."""
    known = {s.name: s for s in recorder.scenario.network.subsystems}
    links = {name: dict.fromkeys(s.parents, "absent") for name, s in known.items()}
    for name, trace in recorder.latest.items():
        known[name] = trace.subsystem
        own = links.setdefault(name, {})
        own |= {j: "absent" for stage in trace.stages for j in stage.parents}
        if name in recorder.plugged:
            unknown = {j: False for j in trace.subsystem.parents if j in recorder.plugged}
            parents = trace.stages[-1].parents if trace.stages else unknown
            own |= {j: "output" if used else "link" for j, used in parents.items()}
    points = place(links, {name: s.grid_cells for name, s in known.items()})
    paths = dict.fromkeys(("absent", "link", "output"), "")
    heads = dict(paths)
    for name, parents_of in links.items():
        for j in sorted(parents_of.keys() & points.keys()):
            lines = arrow(points[j], points[name], (_RADIUS + 3) / _PITCH)
            for target, line in zip((paths, heads), lines, strict=True):
                target[parents_of[j]] += "M" + " ".join(f"{v:.0f}" for v in _PITCH * line.ravel())
    shapes = [tag("path", d=d, cls=f"edge {kind}") for kind, d in paths.items() if d]
    shapes += [tag("path", d=d, cls=f"edge {kind} head") for kind, d in heads.items() if d]
    shapes += [_node(recorder, name, *(_PITCH * point)) for name, point in points.items()]
    corners = _PITCH * np.array(list(points.values()))
    (left, top), (width, height) = corners.min(axis=0) - 52, np.ptp(corners, axis=0) + 104
    box = f"{left:.0f} {top:.0f} {width:.0f} {height:.0f}"
    zoom = float(np.clip(1100 / width, 0.7, 1.3))
    picture = tag("svg", *shapes, viewBox=box, width=round(zoom * width), cls="graph")
    key = legend(
        ("rule output", "parent to child, with the parent's output"),
        ("rule link", "without it"),
        ("rule absent", "not plugged in"),
    )
    return join([key, tag("div", picture, cls="scroll")])


def _node(recorder: Recorder, name: str, x: float, y: float) -> Markup:
    trace = recorder.latest.get(name) if name in recorder.plugged else None
    status = trace.status if trace else "absent"
    x, y = round(x), round(y)
    shape = tag(
        "g",
        tag("title", f"{name}: {status}" if trace else name),
        tag("circle", cx=x, cy=y, r=_RADIUS),
        tag("text", shortened(name, 14), x=x, y=y - 1 if trace else y + 4, cls="name"),
        tag("text", percent(trace.share), x=x, y=y + 12) if trace else "",
        cls=f"node {status}",
    )
    return tag("a", shape, href=f"#at-{name}") if name in recorder.latest else shape


def timeline(recorder: Recorder, traces: Sequence[Trace]) -> Markup:
    """Draw one strip of statuses per trace, under the plug changes."""
    alike: dict[object, list[Trace]] = {}
    for trace in traces:
        looks = np.array([trace[channel] > 0 for channel in (*COLOURS, "any broken")]).tobytes()
        alike.setdefault(looks if len(traces) > _ROWS else trace, []).append(trace)
    edges, rows = recorder.edges - 0.5, len(alike)
    pitch = 20 if rows <= _ROWS else 12
    chart = Chart(
        "", (edges[0], edges[-1]), (0, rows), width=1100, height=42 + pitch * rows, left=150
    )
    labels = []
    for row, (trace, *others) in zip(range(rows - 1, -1, -1), alike.values(), strict=True):
        _status_strip(chart, recorder, trace, row + 0.1, row + 0.9)
        chart.spans(
            edges, trace["any broken"][: len(edges) - 1] > 0, "broken", row + 0.3, row + 0.7
        )
        y = chart.down(row + 0.5) + 4
        more = f" and {len(others)} alike" if others else ""
        hint = tag("title", ", ".join(t.label for t in (trace, *others)))
        text = shortened(trace.label, 22 - len(more)) + more
        labels.append(tag("text", hint, text, x=144, y=y, cls="y"))
    mark_changes(chart, recorder)
    notes = sorted(recorder.change_columns.values(), key=lambda note: note.step)
    free = 0.0
    for note in notes:
        text = f"{_SIGNS[note.kind]}{shortened(note.name, 16)}"
        if (x := max(chart.across(note.step) - 4, free)) < chart.across(note.step) + 30:
            hint = tag("title", note.text)
            x = min(x, 1100 - 7 * len(text))
            labels.append(tag("text", hint, text, x=x, y=16, cls=f"flag {CLASSES[note.kind]}"))
            free = x + 7 * len(text) + 4
    key = legend(
        *((status, status) for status in COLOURS),
        ("broken", "bound broken"),
        *((f"upright {cls}", kind) for kind, cls in CLASSES.items()),
    )
    return join([key, chart.svg(*labels, scale=False)])


def _status_strip(chart: Chart, recorder: Recorder, trace: Trace, low: float, high: float) -> None:
    """Colour each column by its status. One that had several is split between them."""
    edges = recorder.edges - 0.5
    seen = np.column_stack([trace[status][: len(edges) - 1] > 0 for status in COLOURS])
    for mix in np.unique(seen, axis=0):
        statuses = [status for status, had in zip(COLOURS, mix, strict=True) if had]
        cuts = np.linspace(low, high, len(statuses) + 1)
        for index, status in enumerate(statuses):
            chart.spans(
                edges, (seen == mix).all(axis=1), f"strip {status}", *cuts[index : index + 2]
            )


def mark_changes(chart: Chart, recorder: Recorder) -> None:
    for kind, cls in CLASSES.items():
        steps = (note.step for note in recorder.change_columns.values() if note.kind == kind)
        chart.instants(steps, f"change {cls}")


def shortened(text: str, length: int) -> str:
    """Cut out the middle, since names tend to differ at their ends."""
    half = (length - 1) // 2
    return text if len(text) <= length else f"{text[:half]}\N{HORIZONTAL ELLIPSIS}{text[-half:]}"
