"""Figures and bands are rounded outward, and a layout keeps neighbours together."""

import math
import re
from xml.etree import ElementTree

import numpy as np
import pytest

from pnp_estimator.report.chart import Chart
from pnp_estimator.report.layout import place
from pnp_estimator.report.style import percent
from pnp_estimator.rounding import at_most


def test_a_printed_bound_is_still_a_bound():
    for value in 10 ** np.random.default_rng(0).uniform(-12, 12, 2000):
        assert value <= float(at_most(value)) <= 1.01 * value


@pytest.mark.parametrize(
    ("share", "text"),
    [(0, "0 %"), (0.07, "7 %"), (0.01201, "1.3 %"), (1 + 1e-11, "101 %"), (math.inf, "no bound")],
)
def test_per_cent(share, text):
    assert percent(share) == text


def test_a_band_covers_each_column_and_no_gap():
    from matplotlib.path import Path

    high = np.array([0.5, 0.5, 0.5, 0.2, np.nan, 0.9, 0.9])
    chart = Chart("", (0, 7), (-1, 1))
    chart.band(np.arange(8.0), -high, high, "band")
    area = ElementTree.fromstring(chart.svg()).find("svg")
    width, height = map(float, area.get("viewBox").split()[2:])
    outlines = []
    for verb, numbers in re.findall(r"([Mlhv])([-\d ]+)", area.find("path").get("d")):
        move = [int(number) for number in re.findall(r"-?\d+", numbers)]
        if verb == "M":
            outlines.append([np.array(move)])
        else:
            outlines[-1].append(
                outlines[-1][-1] + {"h": [*move, 0], "v": [0, *move]}.get(verb, move)
            )

    def covered(step, value):
        point = step / 7 * width, (1 - value) / 2 * height
        return any(Path(outline).contains_point(point) for outline in outlines)

    for column in (0, 1, 2, 3, 5, 6):
        for step, sign in ((column + 0.05, 1), (column + 0.95, -1)):
            assert covered(step, sign * high[column] * (1 - 1e-9))
            assert not covered(step, sign * (high[column] + 0.02))
    assert not covered(4.5, 0)


@pytest.mark.parametrize("count", [1, 2, 9, 10, 100, 600])
def test_the_subsystems_of_a_chain_keep_apart_and_in_line(count):
    places = place({str(i): [str(i - 1)] if i else [] for i in range(count)}, {})
    points = np.array(list(places.values()))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    assert (distances + np.eye(count)).min() > 0.999
    np.testing.assert_allclose(np.diag(distances, 1), 1)


def test_a_shuffled_lattice_is_put_back_in_order():
    cells = [divmod(i, 6) for i in np.random.default_rng(1).permutation(36).tolist()]
    parents = {
        str(cell): [str(other) for other in cells if math.dist(cell, other) == 1] for cell in cells
    }
    places = place(parents, {})
    assert max(math.dist(places[i], places[j]) for i in parents for j in parents[i]) == 1
