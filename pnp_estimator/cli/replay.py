"""`replay`: estimates from a recorded log."""

from __future__ import annotations

import argparse
import glob
import os

from pnp_estimator.cli.common import add_design_options, add_scenario, check_outputs, scenario_of
from pnp_estimator.cli.offline import run_offline
from pnp_estimator.recordings.log_in import read_log
from pnp_estimator.recordings.replay import replay

EXAMPLE = "replay quadruple_tank --data log.csv --out estimates.csv --report run.html"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    parser.add_argument(
        "--data", metavar="LOG", required=True, help="u and y: a CSV file or a rosbag2 recording"
    )
    parser.add_argument(
        "--out", metavar="FILE.csv", required=True, help="write estimates, bounds and statuses"
    )
    parser.add_argument("--report", metavar="FILE.html", help="write a page with plots")
    add_design_options(parser)


def run(args: argparse.Namespace) -> int:
    scenario = scenario_of(args)
    folder = glob.escape(args.data.removesuffix("metadata.yaml"))
    bag = [
        path
        for pattern in ("metadata.yaml", "*.mcap*", "*.db3*")
        for path in glob.glob(os.path.join(folder, pattern))
    ]
    check_outputs(args, args.out, args.report, inputs=(args.data, *bag))
    rows = read_log(args.data, scenario)
    return run_offline(
        scenario,
        lambda advance: replay(scenario, rows, progress=advance),
        None,
        out=args.out,
        report=args.report,
    )
