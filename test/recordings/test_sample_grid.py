"""Sensor values onto the sample grid. Times are in milliseconds, and a step takes 100."""

import tracemalloc

import numpy as np
import pytest
from rosbags.typesys import Stores, get_typestore

from pnp_estimator.errors import InputError
from pnp_estimator.model.sensors import Channel, Sensors
from pnp_estimator.recordings.fields import read_field
from pnp_estimator.recordings.sample_grid import Grid, Sampler

TYPES = get_typestore(Stores.ROS2_JAZZY).types
MS = 10**6
NAN = np.nan


def joints(at, **positions):
    stamp = TYPES["builtin_interfaces/msg/Time"](*divmod(at * MS, 10**9))
    header, none = TYPES["std_msgs/msg/Header"](stamp, ""), np.empty(0)
    values = np.array(list(positions.values()), dtype=float)
    return TYPES["sensor_msgs/msg/JointState"](header, list(positions), values, none, none)


class Rig:
    """The input comes on the topic `u` and the output on `y`."""

    def __init__(self, field="position[a]", **options):
        u = Channel("u", "sensor_msgs/msg/JointState", "position[a]")
        y = Channel("y", "sensor_msgs/msg/JointState", field, **options)
        self.sampler, self.rows = Sampler(Sensors((u,), (y,)), Grid(0.1)), []

    def send(self, topics, at, value, now=None):
        now = at if now is None else now
        for topic in topics:
            self.sampler.add(topic, joints(at, b=-1, a=value), now * MS)
        return self.wait(now)

    def wait(self, now):
        self.rows += [(t.step, *t.u, *t.y) for t in self.sampler.take(now * MS)]
        return self.rows


def test_the_grid_is_absolute_and_does_not_drift():
    grid = Grid(0.1)
    assert grid.instant(17_000_000_001) == 1_700_000_000_100_000_000
    assert [grid.step(grid.instant(17_000_000_001) + d * MS) % 10 for d in (-51, -49, 49)] == [
        0,
        1,
        1,
    ]


def test_the_nearest_stamp_wins_and_is_scaled():
    rig = Rig(scale=2, offset=1)
    for at in range(1001, 1250, 4):
        rig.send("uy", at, at)
    assert rig.rows == [(10, 1001, 2003), (11, 1101, 2203), (12, 1201, 2403)]


def test_a_value_is_never_held_over():
    rig = Rig()
    rig.send("uy", 1000, 1)
    assert rig.send("y", 1100, 2) == [(10, 1, 1)]
    np.testing.assert_equal(rig.wait(1400)[1:], [(11, NAN, 2)])
    assert len(rig.wait(9000)) == 2


def test_off_grid_skipped_and_infinite_values_are_missing():
    rig = Rig()
    for at, value in ((1000, 1), (1120, 2), (1300, np.inf), (1400, 4)):
        rig.send("uy", at, value)
    empty = [(step, NAN, NAN) for step in (11, 12, 13)]
    np.testing.assert_equal(rig.rows, [(10, 1, 1), *empty, (14, 4, 4)])


def test_a_topic_may_lag():
    rig = Rig()
    for at in range(1000, 1500, 100):
        rig.send("y", at, at)
        rig.send("u", at - 200, at - 200, now=at)
    assert rig.rows == [(10, 1000, 1000), (11, 1100, 1100), (12, 1200, 1200)]


def test_a_stamp_just_before_the_instant_does_not_wait_for_the_next():
    rig = Rig()
    rig.send("uy", 995, 1)
    assert rig.wait(1020) == [(10, 1, 1)]


def test_a_zero_stamp_or_none_means_the_time_of_receipt():
    assert Rig().send("uy", 0, 1, now=5003) == [(50, 1, 1)]
    sampler = Sampler(Sensors((), (Channel("y", "std_msgs/msg/Float64", "data"),)), Grid(0.1))
    for now in (0, 5003):
        sampler.add("y", TYPES["std_msgs/msg/Float64"](now), now * MS)
    assert [(tick.step, *tick.y) for tick in sampler.take(None)] == [(50, 5003)]


@pytest.mark.parametrize("wrong", [500, 3000, 10**9])
def test_one_bad_stamp_moves_nothing(wrong):
    rig = Rig()
    for step in range(10, 20):
        rig.send("uy", 100 * step, step)
        if step == 13:
            rig.send("y", wrong, -7, now=1350)
    assert rig.rows == [(step, step, step) for step in range(10, 20)]


@pytest.mark.parametrize("again", [10, 5000, 17_000_000_000])
def test_the_grid_follows_a_loop_or_a_jump(again):
    rig, steps = Rig(), [*range(10, 20), *range(again, again + 10)]
    for index, step in enumerate(steps):
        rig.send("uy", 100 * step, index, now=1000 + 100 * index)
    assert rig.rows == [(step, index, index) for index, step in enumerate(steps)]


@pytest.mark.parametrize(
    ("shift", "field", "cause"),
    [
        (None, "position[a]", "nothing arrives"),
        (0, "position[c]", "no such entry"),
        (0, "positon[a]", "has no field positon; it has header, name, position"),
        (30, "position[a]", "no stamp lies within 0.01 s"),
        (-700, "position[a]", "arrives too long after"),
        (3_600_000, "position[a]", "on another clock"),
    ],
)
def test_a_fault_is_named_and_spares_the_other_channel(shift, field, cause):
    rig = Rig(field)
    for at in range(1000, 3000, 100):
        rig.send("u", at, 1)
        if shift is not None:
            rig.send("y", at + shift, 2, now=at)
    np.testing.assert_equal(rig.rows[:15], [(step, 1, NAN) for step in range(10, 25)])
    (fault,) = rig.sampler.faults().values()
    assert fault.startswith(f"y0 from y, field {field}: ") and cause in fault


def test_memory_is_bounded_while_the_clock_stands_and_a_topic_is_dead():
    rig, sizes = Rig(), []
    tracemalloc.start()
    for step in range(1, 4001):
        rig.send("u", 100 * step, 1, now=1).clear()
        if step % 2000 == 0:
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] < 1.2 * sizes[0]


def test_field_paths():
    message = joints(2500, b=3, **{"arm.1": 4})
    assert read_field(message, "position[arm.1]") == read_field(message, "position[1]") == 4
    assert read_field(message, "header.stamp.sec") == 2
    assert read_field(message, "velocity[b]") is read_field(message, "position[2]") is None
    for path, cause in {
        "position": "a list needs an",
        "header": "go on with one of stamp, frame_id",
        "header[0]": "header is not a list",
        "name[0]": "is not a number",
    }.items():
        with pytest.raises(InputError, match=cause):
            read_field(message, path)
