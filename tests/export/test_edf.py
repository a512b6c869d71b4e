import time
from datetime import date, datetime
from fractions import Fraction
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from biosoc_host.errors import InputError
from biosoc_host.export.edf_header import short_labels
from biosoc_host.export.edf_records import record_rows, seconds
from biosoc_host.export.edf_scale import choose_scale
from biosoc_host.reading.recording import open_recording
from biosoc_host.storage.split import Split
from tests.export.recordings import (
    ANNOTATIONS,
    FINEST,
    ODD_RATE,
    READERS,
    eventful,
    exported,
    open_with_edfio,
    read_with_edfio,
    simple,
)
from tests.storage.streams import SCALE, counts

every_reader = pytest.mark.parametrize("read", READERS)


@every_reader
@pytest.mark.parametrize("split", [None, Split.parse("2s")])
def test_bdf_is_within_half_a_count_across_gaps_gain_changes_and_parts(tmp_path, read, split):
    volts = eventful(tmp_path / "a.h5", split=split)
    content = read(exported(tmp_path / "a.h5", ".bdf"))
    assert (content.labels, content.rate, content.annotations) == (list("ABCD"), 500, ANNOTATIONS)
    assert np.abs((content.volts - np.nan_to_num(volts)) / FINEST).max() < 0.5


def test_bdf_holds_the_very_counts_with_a_scale_for_each_gain(tmp_path):
    scales = [1.6 / gain / 2**19 for gain in (20, 80, 160, 320)]
    file = open_with_edfio(exported(simple(tmp_path / "a.h5", "abcd", scales=scales), ".bdf"))
    assert np.array_equal(np.column_stack([signal.digital for signal in file.signals]), counts(0, 1000, 4))
    assert [signal.physical_max for signal in file.signals] == [80000, 20000, 10000, 5000]


@every_reader
def test_limits_that_do_not_fit_eight_characters_leave_the_scale_alone(tmp_path, read):
    scales = [1.23456789 / gain / 2**19 for gain in (3, 70, 333)]
    samples = counts(0, 1000, 3)
    samples[:2] = [[-(2**19)], [2**19 - 1]]
    content = read(exported(simple(tmp_path / "a.h5", "abc", samples=samples, scales=scales), ".bdf"))
    assert np.abs(content.volts / scales - samples).max() < 0.05


@given(st.floats(-7e5, 7e5), st.floats(0, 2e5), st.floats(0.004, 0.7), st.sampled_from([16, 24]))
def test_any_range_gets_a_scale_that_fits_the_header_and_wastes_no_bits(low, span, count, bits):
    scale = choose_scale(low, low + span, count, bits)
    assert max(len(f"{scale.physical_min:f}"), len(f"{scale.physical_max:f}")) <= 8
    assert -(2 ** (bits - 1)) <= scale.digital_min < scale.digital_max < 2 ** (bits - 1)
    assert float(scale.physical_min) <= low + count / 2
    assert float(scale.physical_max) >= low + span - count / 2
    assert scale.step <= 1.001 * max(count, (span + 2) / (2**bits - 1))


@every_reader
def test_edf_says_what_resolution_it_lost_and_keeps_a_small_signal_whole(tmp_path, read, caplog):
    samples = counts(0, 1000, 2) // [1, 8] + [0, 400_000]
    content = read(exported(simple(tmp_path / "a.h5", samples=samples.astype(np.int32)), ".edf"))
    assert "1 of 2 channels lose resolution; 'a' loses the most, 2.0 bits" in caplog.text
    assert (np.abs(content.volts / SCALE - samples).max(axis=0) < [2.01, 0.05]).all()


@every_reader
def test_a_rate_that_is_no_whole_number_stays_exact_and_events_do_not_drift(tmp_path, read):
    source = simple(tmp_path / "a.h5", "a", ODD_RATE, 216_000, events=[(215_999, "last")])
    content = read(exported(source, ".bdf"))
    assert content.rate == pytest.approx(float(ODD_RATE), rel=1e-14)
    assert content.annotations[0][0] * content.rate == pytest.approx(215_999, abs=0.001)
    assert np.array_equal(np.rint(content.volts / SCALE), counts(0, 216_000, 1))


@given(
    st.integers(1, 8), st.integers(1, 256), st.integers(128, 383), st.integers(1, 10**8), st.integers(2, 480)
)
def test_every_rate_of_the_chip_has_an_exact_record(divider, reduction, decimation, rows, row_bytes):
    rate = Fraction(12_800_000, divider * reduction * decimation)
    length = record_rows(rate, rows, row_bytes)
    duration = seconds(int(length / rate * 10**6))
    assert len(duration) <= 8
    assert length / Fraction(duration) == rate
    assert length / float(duration) == float(rate)


@given(st.sampled_from([100, 128, 250, 256, 500, 1000, 2000, 25_000, 50_000]), st.integers(1, 10**7))
def test_readers_compute_a_round_rate_exactly_whatever_the_length(rate, rows):
    length = record_rows(Fraction(rate), rows, 30)
    assert length / float(seconds(length * 10**6 // rate)) == rate
    assert length <= rate


def test_mne_joins_spans_of_any_length(tmp_path):
    source = simple(tmp_path / "a.h5", rows=5000)
    raws = [mne.io.read_raw(exported(source, ".bdf", stop=8.016).rename(tmp_path / "b.bdf"))]
    raws.append(mne.io.read_raw(exported(source, ".bdf", start=8.016)))
    assert np.array_equal(np.rint(mne.concatenate_raws(raws).get_data().T / SCALE), counts(0, 5000, 2))


def test_a_rate_with_no_exact_record_is_refused_and_not_rounded():
    with pytest.raises(InputError, match="resample to a rounder rate"):
        record_rows(Fraction(314159265, 999983), 1000, 30)


@every_reader
@pytest.mark.parametrize(("suffix", "spacing"), [(".bdf", 6), (".edf", 0.05)])
def test_5000_annotations_in_a_minute_all_arrive(tmp_path, read, suffix, spacing):
    events = [
        (20_000 * (spacing < 1) + int(n * spacing), f"{n} {'Übung 試験 ✓' * (n % 3)}.") for n in range(5000)
    ]
    path = exported(simple(tmp_path / "a.h5", "a", rows=30_000, events=events), suffix)
    assert read(path).annotations == sorted((row / 500, 0, text) for row, text in events)
    assert path.stat().st_size < 400_000


@every_reader
def test_an_annotation_cannot_pass_for_structure(tmp_path, read):
    source = simple(tmp_path / "a.h5", events=[(-3, "x\x14+9\x15y\nz"), (2000, "x@@a@@b")])
    assert read(exported(source, ".bdf")).annotations == [(0, 0, r"x\x14+9\x15y\nz"), (1.998, 0, "x@_a@_b")]


@every_reader
def test_labels_that_are_cut_to_16_characters_stay_apart(tmp_path, read):
    labels = [
        "left forearm flexor 1",
        "left forearm flexor 2",
        "left forearm f~1",
        "Schläfe",
        "Status",
        "左",
        "右",
    ]
    path = exported(simple(tmp_path / "a.h5", labels), ".bdf")
    content = read(path)
    expected = [
        "left forearm fle",
        "left forearm f~2",
        "left forearm f~1",
        "Schlafe",
        "Status~1",
        "Zuo",
        "You",
    ]
    assert content.labels == expected
    assert np.array_equal(np.rint(content.volts / SCALE), counts(0, 1000, 7))
    assert open_with_edfio(path).signals[1].transducer_type == "EEG left forearm flexor 2"


@given(st.lists(st.text("aä @~1", max_size=20), unique=True, max_size=30))
def test_any_labels_become_distinct_ascii(labels):
    short = short_labels(labels)
    assert len({label.strip() for label in short}) == len(labels)
    assert all(label.isascii() and 0 < len(label) <= 16 for label in short)


def test_an_afternoon_start_stays_in_the_afternoon_and_allows_for_the_filter_delay(tmp_path):
    path = exported(simple(tmp_path / "a.h5"), ".edf", start=1)
    assert path.read_bytes()[168:184] == b"01.03.2615.04.06"
    assert open_with_edfio(path).startdatetime == datetime(2026, 3, 1, 15, 4, 6, 250_000 - 3000)


@every_reader
@pytest.mark.parametrize(("rows", "padding"), [(1009, [(2.018, 0.982, "BAD_padding")]), (1010, []), (1, [])])
def test_the_last_partial_record_is_kept_and_its_padding_is_marked(tmp_path, read, rows, padding):
    content = read(exported(simple(tmp_path / "a.h5", rows=rows), ".bdf"))
    assert np.array_equal(np.rint(content.volts[:rows] / SCALE), counts(0, rows, 2))
    assert content.annotations == padding
    assert len(content.volts) == (1500 if padding else rows)


def test_a_span_and_some_channels_take_their_annotations_along(tmp_path):
    volts = eventful(tmp_path / "a.h5")
    content = read_with_edfio(exported(tmp_path / "a.h5", ".bdf", start=1.1, stop=3.5, channels=["D", "C"]))
    assert content.annotations == [(0, 0.1, "BAD_gap chip absent"), (1.9, 0.5, "BAD_gap overflow")]
    assert np.allclose(content.volts, np.nan_to_num(volts[550:1750, [3, 2]]), rtol=0, atol=1e-12)


@every_reader
def test_a_span_with_nothing_but_a_gap_can_be_read(tmp_path, read):
    eventful(tmp_path / "a.h5")
    content = read(exported(tmp_path / "a.h5", ".edf", start=3, stop=4))
    assert content.annotations == [(0, 1, "BAD_gap overflow")]
    assert np.abs(content.volts).max() < 1e-9


@pytest.mark.parametrize("emulated", [True, False])
def test_the_header_names_the_subject_and_the_emulator(tmp_path, emulated):
    subject = {"id": "S 01", "name": "Ä B", "sex": "female", "birthdate": "1990-12-31"}
    path = exported(simple(tmp_path / "a.h5", metadata={"subject": subject}, emulated=emulated), ".bdf")
    patient = open_with_edfio(path).patient
    assert (patient.code, patient.name, patient.sex, patient.birthdate) == (
        "S_01",
        "A_B",
        "F",
        date(1990, 12, 31),
    )
    assert (b"EMULATED" in path.read_bytes()[:256]) == emulated


def test_other_scripts_are_transliterated_with_a_warning(tmp_path, caplog):
    subject = {"id": "试验甲", "name": "Иван Петров"}
    info = mne.io.read_raw(exported(simple(tmp_path / "a.h5"), ".bdf", {"subject": subject})).info
    assert (info["subject_info"]["his_id"], info["subject_info"]["last_name"]) == ("ShiYanJia", "Petrov")
    assert "'试验甲' is written as 'ShiYanJia'" in caplog.text


def test_every_filter_is_named_in_the_header_and_mne_reads_the_band(cli):
    cli("record", "a.h5", "-d", "emu:pace=free", "--dc-suppression", "track", "--duration", "1s")
    cli("export", "a.h5", "a.bdf")
    cli("export", "a.h5", "dc.bdf", "--dc")
    cli("export", "a.h5", "b.bdf", "--highpass", 2, "--lowpass", 40, "--mains", 50, "--resample", 250)
    with open_recording("a.h5") as recording:
        corner = recording.to_mne().info["highpass"]
    assert mne.io.read_raw("a.bdf").info["highpass"] == pytest.approx(corner, rel=0.01) != 0
    assert mne.io.read_raw("dc.bdf").info["highpass"] == 0
    assert [mne.io.read_raw("b.bdf").info[key] for key in ("highpass", "lowpass")] == [2, 40]
    signal = open_with_edfio(Path("b.bdf")).signals[0]
    assert signal.prefiltering == "HP:2Hz LP:40Hz N:50Hz adaptive analog Butterworth resample sinc3 track"
    assert "EMULATED" in signal.transducer_type


def test_mne_infers_the_kinds_from_a_prefix(tmp_path):
    eventful(tmp_path / "a.h5")
    raw = mne.io.read_raw(exported(tmp_path / "a.h5", ".bdf", kind_prefix=True), infer_types=True)
    assert (raw.ch_names, raw.get_channel_types()) == (list("ABCD"), ["ecg", "eeg", "emg", "eeg"])
    assert sum(text.startswith("BAD_gap chip absent") for text in raw.annotations.description) >= 1


@every_reader
@pytest.mark.parametrize(("start", "shift"), [(None, 124), (1, -376)])
def test_a_start_on_a_whole_second_keeps_events_on_their_samples(tmp_path, read, start, shift):
    path = exported(simple(tmp_path / "a.h5", events=[(700, "x")]), ".bdf", start=start, whole_second=True)
    content = read(path)
    assert open_with_edfio(path).startdatetime == datetime(2026, 3, 1, 15, 4, 5 + (start or 0))
    assert ((700 + shift) / 500, 0, "x") in content.annotations
    assert ((0, 0.248, "BAD_padding") in content.annotations) == (start is None)
    assert np.array_equal(np.rint(content.volts[700 + shift] / SCALE), counts(700, 701, 2)[0])


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the time zone cannot be set")
def test_a_span_after_summer_time_began_starts_by_the_clock_where_it_was_recorded(tmp_path, monkeypatch):
    try:
        with monkeypatch.context() as place:
            place.setenv("TZ", "STD-1DST,59/15:05,365/23")
            time.tzset()
            source = simple(tmp_path / "a.h5", rate=10, rows=1200)
    finally:
        time.tzset()
    assert exported(source, ".bdf", start=10).read_bytes()[176:184] == b"15.04.15"
    assert exported(source, ".edf", start=100).read_bytes()[176:184] == b"16.05.45"
