"""Named triggers, falling edges, parallel codes, and the annotations that the emulator plays."""

from types import SimpleNamespace

import pytest

import biosoc_host as biosoc
from biosoc_host.driver.configuration import Configuration
from biosoc_host.engine.events import Triggers
from firmware_protocol.messages import Trigger
from tests.emulator.test_annotations import annotated

CODE = '[trigger.code]\ninputs = "0-2"\nnames = { 2 = "target" }\n'


def events_of(text, levels, idle=0):
    """`levels` has the values that the inputs take in each frame, which a bridge sums up in one entry."""
    triggers, events, before, index = Triggers(-0.5, Configuration.parse(text).triggers), [], idle, 0
    for frame, values in enumerate([*levels, [], [], []]):
        rose = fell = 0
        for value in values:
            rose, fell, before = rose | value & ~before, fell | before & ~value, value
        if rose or fell:
            body = Trigger(frame, index, rose, fell, before).pack()
            events += triggers.parse(SimpleNamespace(status=SimpleNamespace(minor=1), body=body))
            index += 1
        events += triggers.check(SimpleNamespace(status=SimpleNamespace(triggers=index, frame=frame + 1)))
    return [event[:2] for event in events]


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ([[5], [], [0], [], [2], [], [0]], [(0, "5"), (4, "target")]),
        ([[1], [5], [], [4], [0]], [(0, "5")]),  # The inputs switch on either side of a frame's end.
        ([[5, 0], [], [3, 0]], [(0, "5"), (2, "3")]),
        ([[1], [5, 0]], [(0, "5")]),
        ([[7], [0], [7], [0]], [(0, "7"), (2, "7")]),
        ([[7], [], [], [3], [], [], [4]], [(0, "7"), (3, "3"), (6, "4")]),
        ([[], [9], [], [0]], [(1, "trigger 3"), (1, "1")]),
    ],
)
def test_the_inputs_are_read_as_one_code(levels, expected):
    assert events_of(CODE, levels) == expected


def test_an_input_can_have_a_name_and_be_active_low():
    text = '[trigger.1]\nname = "Knopf ä"\nedge = "falling"\n'
    assert events_of(text, [[3], [0], [2]], idle=2) == [(0, "trigger 0"), (1, "Knopf ä")]
    assert events_of(CODE + 'edge = "falling"', [[], [5], [], [7]], idle=7) == [(1, "target")]


def test_a_named_falling_edge_starts_a_recording(tmp_path):
    (tmp_path / "c.toml").write_text('[trigger.0]\nname = "flash off"\nedge = "falling"\n')
    with biosoc.connect("emu:signal=ep,pace=free,trigger_width=10ms") as device:
        device.configure("ecg", rate=1000, config=tmp_path / "c.toml")
        device.record(tmp_path / "r.h5", 0.3, on_trigger=0)
    with biosoc.open(tmp_path / "r.h5") as recording:
        assert (recording.first_row, recording.events) == (262, ((0, "flash off", "trigger"),))


def test_a_code_crosses_the_wire(tmp_path):
    with biosoc.connect("emu:signal=ep,pace=free,trigger_code=5,trigger_width=10ms") as device:
        device.configure("ecg", rate=1000, config=Configuration.parse(CODE))
        device.record(tmp_path / "r.h5", 0.6, on_trigger=2)
    with biosoc.open(tmp_path / "r.h5") as recording:
        assert (recording.first_row, [event[:2] for event in recording.events]) == (
            252,
            [(0, "5"), (510, "5")],
        )


@pytest.mark.parametrize(
    ("keys", "text", "refusal"),
    [
        ("", "trigger = 1", "needs an input's number"),
        ("", '[trigger.0]\nedge = "both"', "is no edge"),
        ("", '[trigger.0]\nnmae = "x"', "did you mean 'name'"),
        ("", '[trigger.5]\nname = "x"', "no trigger input 5"),
        ("", "[trigger.code]\n", "name the inputs"),
        ("", CODE.replace("2 =", "8 ="), "cannot carry the code 8"),
        ("", CODE + '[trigger.1]\nname = "x"', "part of the code"),
        (",minor=0", CODE, "needs link protocol 1.1"),
    ],
)
def test_trigger_settings_that_cannot_work_are_refused(keys, text, refusal):
    with biosoc.connect(f"emu:pace=free{keys}") as device, pytest.raises(biosoc.InputError, match=refusal):
        device.configure(config=Configuration.parse(text))


def test_annotations_arrive_under_their_labels_at_their_rows(tmp_path):
    annotated(tmp_path / "s.edf", [(0.291, "b"), (0.5005, "a"), (0.5005, "c")])
    with biosoc.connect(f"emu:signal={tmp_path / 's.edf'},pace=free") as device:
        device.configure("ecg")
        device.record(tmp_path / "r.h5", 0.9)
    with biosoc.open(tmp_path / "r.h5") as recording:
        assert sorted(event[:2] for event in recording.events) == [(147, "b"), (252, "a"), (252, "c")]


def test_a_whole_number_is_a_marker_too():
    with biosoc.connect("emu:pace=free") as device:
        for _ in device.stream(duration=0.002):
            assert device.mark(17).label == "17"
            for wrong in (True, 1.5):
                with pytest.raises(biosoc.InputError, match="no label"):
                    device.mark(wrong)
