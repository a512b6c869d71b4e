"""The host's end of the link, against the emulator."""

import logging
from pathlib import Path

import pytest

from biosoc_host.addresses import open_port
from biosoc_host.driver import bridge as bridge_module
from biosoc_host.driver.bridge import Bridge
from biosoc_host.errors import DeviceError
from biosoc_host.files import load_profile
from firmware_protocol.messages import Kind, Result, Transfer, Trigger

UNLIKE = Path(__file__).parents[1] / "unlike_profile.toml"


def connect(keys, profile=None):
    profile = load_profile(profile)
    return Bridge(open_port(f"emu:{keys}", profile), profile=profile)


def triggers(bridge, count):
    found = []
    bridge.start(25_600, chips=1)
    while len(found) < count:
        bridge.poll()
        for frame in bridge.take():
            found += Trigger.parse_all(frame.status, frame.body) if frame.kind == Kind.TRIGGER else ()
    return found[:count]


def test_a_woken_port_ends_a_poll_of_an_hour():
    bridge = connect("signal=ramp")
    bridge.port.wake()
    bridge.poll(3600)
    assert bridge.take() == []


def test_frames_that_find_the_inbox_full_are_dropped_with_a_warning_and_the_next_tells(monkeypatch, caplog):
    monkeypatch.setattr(bridge_module, "INBOX_BYTES", 1)
    bridge = connect("pace=free,signal=ramp")
    bridge.start(256)
    with caplog.at_level(logging.WARNING):
        while not caplog.records:
            bridge.transfer([Transfer(False, 0, 0)] * 10)
    assert "dropping data" in caplog.text
    assert [frame.after_loss for frame in bridge.take()] == [False]
    while not (frames := bridge.take()):
        bridge.poll()
    assert frames[0].after_loss


def test_both_edges_of_a_parallel_code_are_reported_with_the_levels():
    rise, fall = triggers(connect("pace=free,signal=ep,trigger_code=5,trigger_width=10ms"), 2)
    assert (rise[2:], fall[2:]) == ((5, 0, 5), (0, 5, 0))
    assert fall.frame - rise.frame == 5


def test_a_bridge_of_version_1_0_reports_only_rising_edges_and_refuses_what_it_cannot_do():
    bridge = connect("pace=free,signal=ep,trigger_code=5,trigger_width=10ms,minor=0")
    assert [trigger[2:] for trigger in triggers(bridge, 2)] == [(5, 0, 5)] * 2
    with pytest.raises(DeviceError, match=r"\[wire.configport\] needs link protocol 1.1"):
        connect("pace=free,minor=0", UNLIKE)


def test_in_a_frame_with_no_check_a_register_of_all_ones_is_told_from_a_missing_chip():
    bridge = connect("pace=free,signal=ramp", UNLIKE)
    bridge.transfer([Transfer(True, 0, 0x60, 0xFF)])
    outcomes = bridge.transfer([Transfer(False, chip, 0x60) for chip in (0, 1, 9)])
    assert outcomes == [(Result.DONE, 0xFF), (Result.NO_ANSWER, 0), (Result.NO_ANSWER, 0)]
