"""The paper's four experiments as one page, panel for panel."""

from __future__ import annotations

import os
from collections.abc import Sequence

import numpy as np

from pnp_estimator.report.chart import Chart, linear_range
from pnp_estimator.report.markup import Markup, legend, table, tag, write_page
from pnp_estimator.report.style import percent
from pnp_estimator.rounding import at_most
from pnp_estimator.simulation.experiments import Experiment

_STATE_STEPS = 30
_ERROR_STEPS = 100
_MOST_POINTS = 500


def write_experiments(experiments: Sequence[Experiment], path: str | os.PathLike[str]) -> None:
    """Write the page, with two experiments that differ in parents' outputs side by side."""
    rows = (
        [
            e.title,
            at_most(max(design.certificate.beta for design in e.designs.values())),
            at_most(max(design.certificate.gamma for design in e.designs.values())),
            *map(percent, (e.shares[0], e.shares.max(), e.shares[-1])),
        ]
        for e in experiments
    )
    head = ("Experiment", "beta", "gamma", "First error, of E", "Largest", "Last")
    body = [
        tag(
            "p",
            'After Riverso, Farina, Scattolini and Ferrari-Trecate, "Plug-and-play distributed '
            'state estimation for linear systems" (2013): 16 masses in four groups, LQ gains, the '
            "inputs 0.1 sin(k), and each first error at a vertex of the invariant set S. The paper "
            "does not print its masses, so the curves differ from its own. The table has the "
            "largest figure of the four groups.",
            cls="aside",
        ),
        table(head, rows),
    ]
    for disturbed, heading in ((False, "Without disturbance"), (True, "With disturbance")):
        if pair := [e for e in experiments if e.disturbed == disturbed]:
            s = next(iter(pair[0].designs.values())).model.subsystem
            names = [f"{s.state_names[i]} [{s.state_units[i]}]" for i in range(4)]
            key = legend(
                *((f"rule state{i}", name) for i, name in enumerate(names)),
                ("rule output", "estimate"),
                ("rule output dashed", "true state, or E"),
            )
            charts = [draw(e) for draw in (_upper_left_mass, _errors, _largest) for e in pair]
            body += [tag("h2", heading), key, tag("div", *charts, cls="pairs")]
    write_page(path, "The paper's four experiments", *body)


def _outputs(e: Experiment) -> str:
    return f"{'with' if e.parent_outputs else 'without'} parents' outputs"


def _upper_left_mass(e: Experiment) -> Markup:
    name = next(iter(e.designs))
    truth, estimates = (series[name][:_STATE_STEPS, :4] for series in (e.truth, e.estimates))
    steps, values = np.arange(len(truth), dtype=float), linear_range(truth, estimates)
    chart = Chart(f"Upper left mass, {_outputs(e)}", (0, steps[-1]), values, height=240)
    for i in range(4):
        chart.line(steps, estimates[:, i], f"state{i}")
        chart.line(steps, truth[:, i], f"state{i} dashed")
    return chart.svg()


def _errors(e: Experiment) -> Markup:
    errors = np.hstack([e.truth[name] - e.estimates[name] for name in e.designs])[:_ERROR_STEPS]
    limits = np.hstack([d.model.subsystem.error_bound.half_widths for d in e.designs.values()])
    steps, values = np.arange(len(errors), dtype=float), linear_range(errors / limits, np.r_[-1, 1])
    title = f"All {len(limits)} errors as shares of E, {_outputs(e)}"
    chart = Chart(title, (0, steps[-1]), values, height=240)
    for i, column in enumerate((errors / limits).T):
        chart.line(steps, column, f"state{i % 4} thin")
    chart.level(1, "limit")
    chart.level(-1, "limit")
    return chart.svg()


def _largest(e: Experiment) -> Markup:
    starts = np.arange(0, len(e.shares), -(-len(e.shares) // _MOST_POINTS))
    shares = np.maximum.reduceat(e.shares, starts)
    values = min(max(shares.min() / 2, 1e-16), 1e-3), 2 * max(shares.max(), 1)
    title = f"Largest error as a share of E, {_outputs(e)}"
    chart = Chart(title, (0, len(e.shares) - 1), values, log=True, height=170)
    chart.line(starts.astype(float), shares, "error")
    chart.level(1, "limit")
    return chart.svg()
