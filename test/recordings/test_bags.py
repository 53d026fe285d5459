"""rosbag2 recordings in both storage formats."""

import sqlite3
import tracemalloc
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from pnp_estimator.errors import InputError
from pnp_estimator.recordings.bag_in import SAMPLE_DEFINITION, SAMPLE_TYPE
from pnp_estimator.recordings.log_in import read_log
from pnp_estimator.scenario.load import parse_scenario

SAMPLE = get_types_from_msg((Path(__file__).parents[2] / "msg/Sample.msg").read_text(), SAMPLE_TYPE)
STORE = get_typestore(Stores.ROS2_JAZZY)
STORE.register(SAMPLE)
TYPES = STORE.types
STEP, EPOCH = 10**8, 1_700_000_000 * 10**9

TEXT = """\
format: 1
sample_time: 0.1
subsystems:
  1:
    A: 0.5
    B: 1
    C: 1
    error_bound: 1
    sensors:
      u: {topic: /force, type: std_msgs/Float64, field: data, scale: 2}
      y: {topic: joints, type: sensor_msgs/JointState, field: "position[elbow]"}
"""


def header(at):
    stamp = TYPES["builtin_interfaces/msg/Time"](*divmod(at, 10**9))
    return TYPES["std_msgs/msg/Header"](stamp, "")


def sensors(steps, start=EPOCH):
    """Yield u = 2 k and y = -k; the joints arrive 30 ms after their stamp."""
    for index, k in enumerate(steps):
        now, none = start + index * STEP, np.empty(0)
        yield "/force", now + 1000, TYPES["std_msgs/msg/Float64"](k)
        state = header(start + k * STEP), ["knee", "elbow"], np.array([9.0, -k]), none, none
        yield "/rig/joints", now + 3 * 10**7, TYPES["sensor_msgs/msg/JointState"](*state)


def samples(steps, run=1, topic="/pnp/s_1/sample"):
    for index, k in enumerate(steps):
        data = np.array([2.0 * k]), np.array([-1.0 * k])
        yield (
            topic,
            EPOCH + run * 10**12 + index,
            TYPES[SAMPLE_TYPE](header(0), k, *data, run, False, 0),
        )


def record(path, messages, storage=StoragePlugin.MCAP):
    with Writer(path, version=9, storage_plugin=storage) as writer:
        connections = {}
        for topic, now, message in messages:
            kind = message.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=STORE)
            writer.write(connections[topic], now, STORE.serialize_cdr(message, kind))
    return path


def read(path, text=TEXT):
    return [(r.step, *np.concatenate(r.samples["1"])) for r in read_log(path, parse_scenario(text))]


def rows(steps):
    return [(k, 2 * k, -k) for k in steps]


@pytest.mark.parametrize("storage", list(StoragePlugin))
def test_sensor_topics_from_the_folder_or_a_file_in_it(tmp_path, storage):
    bag = record(tmp_path / "bag", sensors(range(100)), storage)
    for path in (bag, *bag.iterdir()):
        assert read(path) == rows(range(100))


def test_simulated_time_keeps_its_steps(tmp_path):
    bag = record(tmp_path / "bag", sensors(range(5), start=7 * STEP))
    assert [row[0] for row in read(bag)] == [7, 8, 9, 10, 11]


def test_the_grid_moves_to_a_sensor_that_runs_at_the_sample_rate(tmp_path):
    assert read(record(tmp_path / "bag", sensors(range(9), EPOCH + STEP // 3))) == rows(range(9))


def test_the_log_starts_once_the_recorder_has_all_topics(tmp_path):
    messages = [m for i, m in enumerate(sensors(range(6))) if i not in (0, 2, 8)]
    expected = [(0, 4, -2), (1, 6, -3), (2, np.nan, -4), (3, 10, -5)]
    np.testing.assert_equal(read(record(tmp_path / "bag", messages)), expected)


def test_own_samples_are_put_in_order(tmp_path):
    assert read(record(tmp_path / "bag", samples([5, 7, 6, 6, 9]))) == rows([5, 6, 7, 9])


def test_a_bag_without_definitions(tmp_path):
    assert get_types_from_msg(SAMPLE_DEFINITION, SAMPLE_TYPE) == SAMPLE
    bag = record(tmp_path / "bag", samples(range(3)), StoragePlugin.SQLITE3)
    with closing(sqlite3.connect(bag / "bag.db3")) as database, database:
        database.execute("DELETE FROM message_definitions")
    assert read(bag) == rows(range(3))


@pytest.mark.parametrize(
    ("messages", "text", "message"),
    [
        (
            sensors(range(5)),
            TEXT.replace("/force", "/forse"),
            "no topic /forse; did you mean /force",
        ),
        (sensors(range(5)), TEXT.replace("Float64", "Float32"), "of type std_msgs/msg/Float64"),
        (sensors(range(5)), TEXT.replace("elbow", "wrist"), "never gets its y0 .*no such entry"),
        (sensors(range(5)), TEXT.replace("field: data", "field: x"), "has no field x"),
        (sensors(range(5)), TEXT.split("    sensors")[0], "no topic s_1/sample, and no `sensors`"),
        ([*samples(range(3)), *samples(range(3), run=2)], TEXT, "a second run starts"),
        (samples([*range(200), 0]), TEXT, "1 goes back to step 0"),
        (samples([0, 10**9]), TEXT, "the steps jump from 0 to 1000000000"),
        (samples([0]), TEXT.split("    sensors")[0].replace("C: 1", "C: [1, 1]"), "1 outputs"),
        ([*samples([0]), *samples([0], topic="/b/s_1/sample")], TEXT, "s_1/sample could be"),
    ],
)
def test_errors_name_the_bag_and_the_cause(tmp_path, messages, text, message):
    with pytest.raises(InputError, match=f"bag: .*{message}"):
        read(record(tmp_path / "bag", messages), text)


@pytest.mark.parametrize("storage", list(StoragePlugin))
def test_a_damaged_bag(tmp_path, storage):
    bag = record(tmp_path / "bag", sensors(range(5)), storage)
    (file,) = bag.glob("bag.*")
    file.write_bytes(file.read_bytes()[:700])
    with pytest.raises(InputError, match="bag: not a readable rosbag2 recording"):
        read(bag)
    with pytest.raises(InputError, match="without metadata"):
        read(tmp_path)


def test_a_longer_bag_takes_no_more_memory(tmp_path):
    held = []
    for count in (200, 2000):
        bag = record(tmp_path / str(count), sensors(range(count)), StoragePlugin.SQLITE3)
        log = read_log(bag, parse_scenario(TEXT))
        next(log)
        tracemalloc.start()
        assert sum(1 for _ in log) == count - 1
        held.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert held[1] < held[0] + 100_000
