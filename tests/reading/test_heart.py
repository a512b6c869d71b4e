import json
from dataclasses import replace

import numpy as np
import pytest

from biosoc_host.errors import InputError
from biosoc_host.model import Channel, Event, OffsetStep
from biosoc_host.reading.recording import open_recording
from tests.export.recordings import simple
from tests.heartbeats import ecg, rhythm
from tests.storage.streams import SCALE, make_block, make_setup, outage, record

BEATS = np.concatenate([rhythm(70, 1), 70 + rhythm(70, 0.6)])


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    """140 s at 250 Hz. All miss 100 to 103 s, LL clips at 110 s, and RA takes an offset step at 120 s."""
    channels = tuple(Channel(label, 0, n, "ecg", SCALE) for n, label in enumerate(["RA", "LA", "LL"]))
    setup = make_setup(rate=250, channels=channels, metadata={"default_montage": "II=LL-RA"})
    samples = np.rint(ecg(BEATS, 140, 250)[:, None] * [-0.5, 0, 0.5] / SCALE).astype(np.int32)
    samples[27_500:27_510, 2] = 2**19 - 1
    stepped = replace(setup, steps=(OffsetStep(30_000, 0, 1e-3, 0.01, 20),))
    events = [Event(0, "rest", "marker"), Event(17_500, "stress", "marker")]
    events += [Event(row, "tone", "trigger") for row in range(100, 20_000, 1000)]
    blocks = [
        make_block(setup, 0, 25_000, samples=samples[:25_000], events=tuple(events)),
        make_block(setup, 25_750, 30_000, outage(setup, 25_000, 25_750), samples[25_750:30_000]),
        make_block(stepped, 30_000, 35_000, samples=samples[30_000:]),
    ]
    path = tmp_path_factory.mktemp("heart") / "session.h5"
    record(path, blocks)
    return path


def test_beats_come_from_recorded_and_derived_leads_and_are_the_same_in_any_span(session):
    with open_recording(session) as recording:
        beats = recording.beats("II", montage="II=LL-RA")
        assert np.abs(beats[:, None] - BEATS).min(axis=1).max() < 0.002
        assert len(BEATS) - 7 <= len(beats) <= len(BEATS) - 4
        assert recording.beats("RA", stop=99) == pytest.approx(BEATS[BEATS < 99], abs=0.002)
        assert np.array_equal(recording.beats(start=125, montage="default"), beats[beats >= 125])


def test_a_lead_loses_the_intervals_that_any_of_its_electrodes_spoils(session):
    with open_recording(session) as recording:
        reasons = {
            lead: recording.hrv(lead, montage=montage, keep_irregular=True).whole.left_out
            for lead, montage in (("II", "default"), ("RA", None), ("LL", None))
        }
    assert reasons == {
        "II": {"gap": 1, "clipped": 1, "offset_step": 1},
        "RA": {"gap": 1, "offset_step": 1},
        "LL": {"gap": 1, "clipped": 1},
    }


def test_given_beats_are_used_and_checked(session):
    with open_recording(session) as recording:
        assert recording.hrv(beats=[1, 2, 3, 4]).whole.figures.heart_rate == 60
        for beats in ([2, 1], [250, 500], [1, np.nan], "soon", 3):
            with pytest.raises(InputError, match="beats must be"):
                recording.hrv(beats=beats)


def test_the_command_gives_each_section_as_json_a_table_and_a_plot(cli, session, tmp_path):
    report = json.loads(cli("hrv", session, "--json").stdout)
    rest, stress = report["sections"]
    assert (report["channel"], rest["label"], stress["label"], stress["start"]) == (
        "II",
        "rest",
        "stress",
        70,
    )
    assert [rest["heart_rate"], stress["heart_rate"]] == pytest.approx([60, 100], abs=0.3)
    assert rest["sdnn_ms"] == pytest.approx(1000 * np.diff(BEATS[BEATS < 70]).std(ddof=1), rel=0.01)
    assert rest["lf_hf"] == pytest.approx(4, rel=0.1)
    assert (stress["lf_hf"], stress["marked_seconds"]["gap"]) == (None, 3)

    table = cli("hrv", session, "--plot", "hrv.svg", "--marker", "stress", "--start", "1min").stdout
    for expected in (
        "EMULATED",
        "1 across a gap",
        "1 across clipped",
        "1 across an offset step",
        "\nstress ",
    ):
        assert expected in table
    assert "rest" not in table
    assert "orange: clipped" in (tmp_path / "hrv.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--marker", "stres"], "stress"),
        (["--montage", "recorded", "--channel", "LA"], "found no heartbeat in LA"),
        (["--montage", "recorded", "--channel", "0-2"], "one channel, not in 3"),
        (["--plot", "hrv.csv"], "end its name in"),
    ],
)
def test_bad_input_is_explained(cli, session, arguments, message):
    assert message in cli("hrv", session, *arguments, status=2).stderr


def test_an_eeg_channel_is_searched_only_when_it_is_named(cli, tmp_path):
    assert "no channel is an ECG" in cli("hrv", simple(tmp_path / "a.h5"), status=2).stderr
