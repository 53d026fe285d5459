"""`replay` on logs that `simulate` wrote."""

import csv
import signal

import pytest

from pnp_estimator.cli.main import main

RIG = """\
format: 1
sample_time: 0.5
subsystems:
  tank: &tank
    {A: 0.8, B: 1, C: 1, error_bound: 1, disturbance_bound: 0.01, noise_bound: 0.01, input_bound: 1}
  pump: {<<: *tank, parents: {tank: {A: 0.1}}}
simulation: {steps: 30, dropout: 0.1, input: {amplitude: 1}}
schedule:
  - {step: 10, plug_in: valve, definition: {<<: *tank, children: {pump: {A: 0.1}}}}
  - {step: 20, unplug: tank}
"""
REPLAY = ["replay", "rig.yaml", "--data", "log.csv", "--out", "out.csv"]


@pytest.fixture
def log(tmp_path, monkeypatch):
    """Simulate the rig in a new working folder, and yield the path of its log."""
    monkeypatch.chdir(tmp_path)
    handler = signal.getsignal(signal.SIGTERM)
    (tmp_path / "rig.yaml").write_text(RIG)
    assert main(["simulate", "rig.yaml", "--out", "simulated.csv", "--log", "log.csv"]) == 0
    yield tmp_path / "log.csv"
    signal.signal(signal.SIGTERM, handler)


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def change(log, step, column, value):
    lines = [line.split(",") for line in log.read_text().splitlines()]
    lines[1 + step][lines[0].index(column)] = value
    log.write_text("\n".join(map(",".join, lines)))


def test_it_repeats_the_simulation_exactly(log, tmp_path):
    assert main([*REPLAY, "--report", "run.html"]) == 0
    assert (tmp_path / "out.csv").read_text() == (tmp_path / "simulated.csv").read_text()
    rows = table(tmp_path / "out.csv")
    assert (rows[9]["valve.status"], rows[-1]["valve.status"]) == ("", "certified")
    assert "valve" in (tmp_path / "run.html").read_text(encoding="utf-8")


def test_a_gap_gets_rows_with_wider_bounds(log, tmp_path):
    lines = log.read_text().splitlines()
    log.write_text("\n".join(lines[:26] + lines[28:]))
    assert main(REPLAY) == 0
    rows, whole = table(tmp_path / "out.csv"), table(tmp_path / "simulated.csv")
    assert [row["step"] for row in rows] == [str(step) for step in range(30)]
    assert rows[:26] == whole[:26]
    assert 1 < float(rows[27]["pump.bound0"]) < 10
    assert (rows[27]["pump.status"], rows[29]["pump.status"]) == ("converging", "certified")


def test_impossible_data_are_flagged(log, tmp_path):
    change(log, 5, "tank.y0", "100")
    assert main(REPLAY) == 1
    assert table(tmp_path / "out.csv")[6]["tank.status"] == "inconsistent"


def test_a_bad_row_leaves_the_old_output(log, tmp_path, capsys):
    change(log, 25, "pump.u0", "full")
    (tmp_path / "out.csv").write_text("old")
    assert main(REPLAY) == 2
    assert "error: log.csv:27: pump.u0: 'full' is not a number" in capsys.readouterr().err
    assert (tmp_path / "out.csv").read_text() == "old"


def test_it_never_writes_over_its_data(log, tmp_path, capsys):
    (tmp_path / "bag").mkdir()
    (tmp_path / "bag/bag_0.mcap").write_text("recorded")
    for data, out in (("log.csv", "./log.csv"), ("bag", "bag/bag_0.mcap")):
        assert main(["replay", "rig.yaml", "--data", data, "--out", out]) == 2
        assert "also uses the file" in capsys.readouterr().err
