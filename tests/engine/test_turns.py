import sys

import pytest

import biosoc_host as biosoc
from biosoc_host.device.turns import short_turns

USUAL, SHORT = pytest.approx(0.005, rel=0.01), pytest.approx(0.0002, rel=0.01)


@pytest.fixture(autouse=True)
def usual_interval():
    before = sys.getswitchinterval()
    sys.setswitchinterval(0.005)
    yield
    sys.setswitchinterval(before)


@pytest.mark.parametrize(("pace", "interval"), [("real", SHORT), ("free", USUAL)])
def test_threads_take_short_turns_only_while_a_stream_runs_in_real_time(pace, interval):
    with biosoc.connect(f"emu:signal=ramp,pace={pace}") as device:
        device.configure("ecg")
        during = [sys.getswitchinterval() for _ in device.stream(0.1)]
    assert (during[0], sys.getswitchinterval()) == (interval, USUAL)


def test_the_interval_returns_when_the_last_stream_ends():
    with short_turns():
        with short_turns():
            pass
        assert sys.getswitchinterval() == SHORT
    assert sys.getswitchinterval() == USUAL


def test_an_interval_that_the_user_sets_meanwhile_is_kept():
    with short_turns():
        sys.setswitchinterval(0.002)
    assert sys.getswitchinterval() == pytest.approx(0.002, rel=0.01)
