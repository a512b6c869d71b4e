import contextlib
import tracemalloc
import warnings

import edfio
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from biosoc_host.errors import InputError
from biosoc_host.signal_files import cells, open_playback, table, traces
from biosoc_host.signal_files.wfdb import find_header, read

with warnings.catch_warnings(action="ignore"):  # It uses parts of pandas that are deprecated.
    import wfdb

RATE = 200
TIMES = np.arange(2 * RATE) / RATE


def tones(times):
    """Microvolts, with a whole number of periods in a second."""
    return np.column_stack([1500 * np.sin(2 * np.pi * 5 * times), 40 * np.cos(2 * np.pi * 12 * times) - 7])


def assert_plays_tones(path, tolerance=0.2):
    playback = open_playback(path)
    assert playback.duration == pytest.approx(2)
    played = playback.sample(777, 300, 3000) * 1e6
    assert np.abs(played - tones(np.arange(300, 3300) / 777)).max() < tolerance
    return playback


def csv_text(header="time (s),A (uV),B (uV)", separator=",", decimal=".", scale=1, time=1, number="{:.6f}"):
    columns = [TIMES * time] * bool(time) + list(tones(TIMES).T * scale)
    rows = [separator.join(number.format(value) for value in row) for row in zip(*columns, strict=True)]
    return "\n".join([header, *(row.translate({46: decimal, 95: "."}) for row in rows), ""])


def edf_bytes(unit="uV", scale=1, labels=("A", "B"), rates=(RATE, RATE), extra=(), bdf=False):
    file, signal = (edfio.Bdf, edfio.BdfSignal) if bdf else (edfio.Edf, edfio.EdfSignal)
    signals = [
        signal(
            tones(np.arange(2 * rate) / rate)[:, at] * scale,
            rate,
            label=labels[at],
            physical_dimension="UNITUNIT",
        )
        for at, rate in enumerate(rates)
    ]
    data = file([*signals, *extra], annotations=[]).to_bytes()
    return data.replace(b"UNITUNIT", (unit if isinstance(unit, bytes) else unit.encode()).ljust(8))


@pytest.fixture
def saved(tmp_path):
    def save(content, name="signal.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


CSV_FORMS = {
    "plain": csv_text(),
    "semicolons and decimal commas": csv_text("Zeit [s];A [µV];B [µV]", ";", ","),
    "grouped thousands": csv_text("t/s;A/uV;B/uV", ";", ",", number="{:_.6f}"),
    "quoted decimal commas": csv_text(decimal=",", number='"{:.6f}"'),
    "tabs": csv_text("time_ms\tA_mv\tB_mv", "\t", scale=1e-3, time=1000),
    "spaces": csv_text("t A(V) B(V)", "  ", scale=1e-6, number="{:.6e}"),
    "a title": "Subject 12, visit 3\n\n" + csv_text(),
    "a spreadsheet's title": "sep=;\nSubject;12;\n;;\n" + csv_text("time;A (uV);B (uV)", ";", ",") + ";;\n",
    "a row of units": csv_text("Time,A,B\ns,mV,mV", scale=1e-3),
    "a row of units that lacks some": csv_text("Time,A (mV),B (mV)\ns,-,", scale=1e-3),
    "a row without units": csv_text("Time,A (mV),B (mV)\n,-,-", scale=1e-3),
    "a stated rate": "# Sampling rate: 0.2 kHz\n# Unit: mV\n" + csv_text("A,B", scale=1e-3, time=0),
    "no header": "%fs = 200\n" + csv_text("", time=0),
    "UTF-16 and CRLF": csv_text("time,A (μV),B (μV)").replace("\n", "\r\n").encode("utf-16"),
    "capitals": csv_text("time (s),A (µV),B (µV)".upper()),
    "Windows-1252": csv_text("time,A (µV),B (µV)").encode("cp1252"),
    "a byte-order mark": csv_text().encode("utf-8-sig"),
    "dates with the day first": csv_text()
    .replace("\n0.", "\n13.05.2024 9:00:00.")
    .replace("\n1.", "\n13.05.2024 9:00:01."),
    "full-width brackets": csv_text("time\uff08s\uff09,A\uff08mV\uff09,B\uff08mV\uff09", scale=1e-3),
    "clock times": csv_text().replace("\n0.", "\n12:00:00.").replace("\n1.", "\n12:00:01."),
    "dates": csv_text().replace("\n0.", "\n2024-05-01 12:00:00.").replace("\n1.", "\n2024-05-01 12:00:01."),
}


@pytest.mark.parametrize("form", CSV_FORMS)
def test_csv_plays_the_same_however_it_was_saved(saved, form):
    assert_plays_tones(saved(CSV_FORMS[form], "SIGNAL.CSV"))


@pytest.mark.parametrize(("unit", "scale"), [("uV", 1), ("mV", 1e-3), ("V", 1e-6)])
def test_a_blank_unit_is_assumed_aloud(saved, unit, scale):
    for content in csv_text("time,A,B", scale=scale, number="{:.6e}"), edf_bytes("", scale):
        playback = assert_plays_tones(saved(content, "signal.dat"), tolerance=2)
        assert f"assuming {unit}," in playback.notes[0]


@pytest.mark.parametrize(
    "above", ["# Sample rate = 250 Hz\nECG (mV)", "Unit: mV\nfs = 250", "Rate: 250\nA/mV"]
)
def test_a_single_column_takes_its_rate_from_above(saved, above):
    playback = open_playback(saved(above + "\n1.5" * 500))
    assert (playback.duration, playback.notes) == (2, ())
    assert playback.sample(100, 0, 5) == pytest.approx(1.5e-3)


def test_without_times_a_bad_cell_keeps_its_place_and_an_empty_line_is_mentioned(saved):
    playback = open_playback(saved("fs = 2\nA (mV),B (mV)\n#DIV/0!,1\n2,inf\n\n3,3\n4,4\n"))
    assert (playback.labels, playback.duration) == (("A", "B"), 2)
    assert "there are 1 among" in playback.notes[0]
    assert "bridged" in playback.notes[1]


def test_rounded_times_give_the_round_rate(saved):
    rows = "".join(f"{row / 360:.3f},{row % 7}\n" for row in range(500))
    assert open_playback(saved("time,A (mV)\n" + rows)).duration == 500 / 360


def test_missing_cells_and_rows_keep_their_time(saved):
    lines = csv_text().split("\n")
    lines[100] = lines[100].rsplit(",", 1)[0] + ","
    del lines[201]
    playback = assert_plays_tones(saved("\n".join(lines)), tolerance=10)
    assert "bridged" in playback.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (bytes(range(256)), "not text"),
        ("Dear colleague,\nhello\n", "no columns of numbers"),
        (csv_text("A,B", time=0), "does not give its rate"),
        (csv_text("time,A,B", time=1000), "not clearly in s, ms or us"),
        (csv_text(decimal=","), "line 2 has 6 cells for 3 columns"),
        (csv_text().replace("0.500000", "0.100000"), "does not increase in line 102"),
        (csv_text().replace("0.500000,", "0.500000,x"), "line 102 has 'x"),
        (csv_text().replace(",33.000000", ",about 33", 1), "line 2 has 'about 33'"),
        (csv_text().replace("0.500000,", ","), "line 102 has no time"),
        (csv_text("time,A (mmHg),B (g)"), "none of its channels"),
        ("rate = 1,000\n" + csv_text(), "'1,000' is ambiguous"),
        ("fs = 2\nA (uV);B (uV)\n987;1\n1,234;2\n-15;3\n", "'1,234' among whole numbers is ambiguous"),
        ("1," * 60_000, "limit is 100000 characters"),
        (edf_bytes()[:700], "header is damaged"),
        (edf_bytes()[:1100], "no samples"),
    ],
    ids=lambda value: value[:25] if len(value) < 40 else "",
)
def test_an_unclear_file_is_refused_with_the_cause(saved, content, message):
    with pytest.raises(InputError, match=f"cannot play .*signal.csv: .*{message}"):
        open_playback(saved(content))


def test_a_missing_file_or_a_folder_is_refused(tmp_path):
    for path in tmp_path, tmp_path / "none" / "x.edf":
        with pytest.raises(InputError, match="cannot play"):
            open_playback(path)


@pytest.mark.parametrize(
    "options",
    [
        {"bdf": True},
        {"unit": b"\xb5V"},
        {"unit": "µV"},
        {"unit": "μV"},
        {"unit": "UV"},
        {"unit": "mv", "scale": 1e-3},
        {"labels": ("A", "A")},
        {"rates": (500, 64)},
    ],
    ids=str,
)
def test_edf_plays_the_same_however_it_was_saved(saved, options):
    assert not assert_plays_tones(saved(edf_bytes(**options), "SIGNAL.EDF")).notes


def test_channels_that_are_no_voltages_are_skipped_with_a_word(saved):
    extra = [
        edfio.EdfSignal(TIMES, RATE, label="Body", physical_dimension="degC"),
        edfio.EdfSignal(TIMES, RATE, label="Status"),
    ]
    playback = assert_plays_tones(saved(edf_bytes(extra=extra), "signal.edf"))
    assert playback.notes == ("signal.edf: skipped what is not a voltage: 'Body', 'Status'",)


@pytest.mark.parametrize("bdf", [False, True])
def test_the_pauses_of_a_discontinuous_file_keep_their_length(saved, bdf):
    playback = open_playback(
        saved(edf_bytes(bdf=bdf).replace(b"DF+C", b"DF+D").replace(b"+1\x14\x14", b"+4\x14\x14"))
    )
    assert playback.duration == 5
    assert np.abs(playback.sample(RATE, 4 * RATE + 40, 100) * 1e6 - tones(TIMES[40:140])).max() < 0.2


def test_a_file_that_is_cut_short_or_too_long_plays_its_beginning(saved, monkeypatch):
    playback = open_playback(saved(edf_bytes()[:-5]))
    assert (playback.duration, "1 of 2 records" in playback.notes[0]) == (1, True)
    monkeypatch.setattr(traces, "MAX_SAMPLES", 500)
    playback = open_playback(saved(edf_bytes()))
    assert (playback.duration, "only the first 1 s" in playback.notes[0]) == (1, True)


def test_a_row_is_the_same_however_it_is_asked_for_and_however_late(saved):
    playback = open_playback(saved(csv_text()))
    whole = playback.sample(50_000 / 3, -20, 500)
    pieces = [playback.sample(50_000 / 3, row, 50) for row in range(-20, 480, 50)]
    np.testing.assert_allclose(np.concatenate(pieces), whole, atol=1e-15)
    assert np.abs(playback.sample(1000, 2000 * 10**9, 99) * 1e6 - tones(np.arange(99) / 1000)).max() < 0.2


def test_what_lies_above_half_the_rate_does_not_alias(saved):
    played = open_playback(saved(csv_text())).sample(16, 64, 100) * 1e6
    assert np.abs(played[:, 1] + 7).max() < 0.01
    assert np.ptp(played[:, 0]) > 2900


@pytest.mark.parametrize("format_", [16, 24, 32, 61, 80, 160, 212])
def test_wfdb_formats_agree_with_the_wfdb_library(saved, format_):
    saved(np.random.default_rng(format_).bytes(6 + 3600), "r.dat")
    lines = [
        "r 2 100 300",
        f"r.dat {format_}x2+6 50(3)/uV 8 1 0 0 0 lead A",
        f"r.dat {format_}+6 400 8 -2 0 0 0 B",
    ]
    header = saved("\n".join(lines), "r.hea")
    expected = wfdb.rdrecord(header.with_suffix(""), smooth_frames=False)

    found = read(header, []).traces
    assert [trace[:3] for trace in found] == [("lead A", "uV", 200), ("B", "mV", 100)]
    for trace, values in zip(found, expected.e_p_signal, strict=True):
        np.testing.assert_allclose(trace.values, values)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("r/2 1 100", "several segments"),
        ("r 1 100\nr.dat 516", "format 516"),
        ("r 2 100\nr.dat 16", "1 of 2 signals"),
        ("r 1 100\nother.dat 16", "'other.dat' is missing"),
        ("r 1 0\nr.dat 16", "rate is 0 Hz"),
        ("r 1 100\nr.dat 16 200,5/mV", "does not describe"),
    ],
)
def test_a_wfdb_header_that_cannot_be_followed_is_refused(saved, header, message):
    saved(bytes(100), "r.dat")
    with pytest.raises(InputError, match=message):
        open_playback(saved(header, "r.hea"))


def test_a_wfdb_record_is_found_by_any_of_its_names_in_any_case(saved):
    path = saved(np.rint(tones(TIMES) * 10).astype("<i2").tobytes(), "R.DAT")
    header = saved("\ufeffr\t2 200\r\nr.dat 16 10/uV\r\nr.dat 16 10000\r\n", "R.HEA")
    for name in path, header, header.with_suffix(""):
        assert_plays_tones(name)


@pytest.mark.parametrize(
    ("name", "channels", "seconds", "low", "high"),
    [
        ("100.hea", 2, 650_000 / 360, -2715, 1435),
        ("s0010_re.xyz", 15, 38.4, -954.5, 1811.5),
        ("emg_healthy.dat", 1, 12.715, -515, 1113.3),
    ],
)
def test_real_wfdb_records_match_the_wfdb_library(data, name, channels, seconds, low, high):

    playback = open_playback(data / name)
    assert (len(playback.labels), playback.duration, playback.notes) == (channels, pytest.approx(seconds), ())
    values = np.column_stack([trace.values for trace in read(find_header(data / name), []).traces])
    np.testing.assert_allclose(values, wfdb.rdrecord((data / name).with_suffix("")).p_signal)
    assert (values.min() * 1e3, values.max() * 1e3) == pytest.approx((low, high))


def test_the_other_real_recordings_play_in_volts(data):
    for name in "S001R01.edf", "S001R02.edf":
        eeg = open_playback(data / name)
        assert (len(eeg.labels), eeg.duration) == (64, 61)
        source = edfio.read_edf(data / name).signals[61].data[:2000] * 1e-6
        assert np.std(eeg.sample(480, 0, 6000)[::3, 61] - source) < 0.05 * np.std(source)
    biosemi = open_playback(data / "test.bdf")
    assert (len(biosemi.labels), "'Status'" in biosemi.notes[0]) == (72, True)
    assert np.sum(np.abs(biosemi.sample(500, 0, 100).mean(axis=0) + 0.259) < 0.005) == 3
    openbci = open_playback(data / "OpenBCI_GUI-v6-blinks-jawClench-alpha.txt")
    assert (len(openbci.labels), openbci.duration) == (8, 22_490 / 250)
    assert openbci.sample(250, 0, 10)[:, 0] == pytest.approx(0.0612, abs=1e-3)


def test_our_own_recordings_and_exports_play_back(cli, saved):
    saved(csv_text())
    cli("record", "own.h5", "-d", "emu:signal=signal.csv,pace=free", "--rate", 1000, "--duration", 2)
    cli("export", "own.h5", "own.csv")
    for name in "own.h5", "own.csv":
        playback = open_playback(name)
        assert (len(playback.labels), playback.duration) == (10, 2)
        assert np.std(playback.sample(500, 250, 500)[:, 0]) == pytest.approx(1500e-6 / 2**0.5, rel=0.03)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(
    st.sampled_from(
        [
            ("s.edf", edf_bytes().replace(b"+C", b"+D")),
            ("s.csv", csv_text()[:200].encode()),
            ("s.hea", b"s 1 99 9\ns.dat 212x1:1+1 2(1)/mV 1 1"),
        ]
    ),
    st.lists(st.tuples(st.integers(0, 1100), st.sampled_from(b'0199-+.,;e" \n\0\xff')), max_size=6),
)
def test_a_damaged_file_is_played_or_refused_and_never_crashes(saved, sample, changes):
    saved(bytes(range(100)), "s.dat")
    content = bytearray(sample[1])
    for at, byte in changes:
        content[at % len(content)] = byte
    with contextlib.suppress(InputError):
        assert np.isfinite(open_playback(saved(bytes(content), sample[0])).sample(100, -3, 10)).all()


def timed(times, header="time (s),A (uV)"):
    return "\n".join([header, *(f"{time:.6f},{row % 7}" for row, time in enumerate(times))])


UNEVEN_TIMES = {
    "uniform jitter": lambda times, random: times + random.uniform(-1.5e-3, 1.5e-3, len(times)),
    "normal jitter": lambda times, random: times + random.normal(0, 1.5e-3, len(times)),
    "late stamps": lambda times, random: times + random.exponential(1e-3, len(times)),
    "the clock of Windows": lambda times, random: times // 0.015625 * 0.015625,
    "packets of twelve": lambda times, random: (times + 1e-9) // 0.048 * 0.048,
    "packets stamped row by row": lambda times, random: (
        (times + 1e-9) // 0.1 * 0.1 + (times + 1e-9) % 0.1 / 400
    ),
    "a stall that is caught up": lambda times, random: np.where((times > 2) & (times < 2.4), 2.4, times),
}


@pytest.mark.parametrize("kind", UNEVEN_TIMES)
@pytest.mark.parametrize("missing", [0, 25])
def test_jitter_is_not_missing_data_and_does_not_hide_it(saved, kind, missing):
    times = np.delete(np.arange(3000), range(1200, 1200 + missing)) / 250
    playback = open_playback(saved(timed(UNEVEN_TIMES[kind](times, np.random.default_rng(0)))))
    assert playback.duration == pytest.approx(12, abs=0.0041 if missing else 0)
    assert any("bridged" in note for note in playback.notes) == bool(missing)


def test_epochs_with_long_pauses_between_them_are_no_packets(saved):
    rows = np.arange(1000)
    assert open_playback(saved(timed(rows // 100 + rows % 100 / 1000))).duration == pytest.approx(9.1)


def test_times_that_are_rounded_coarsely_or_pass_midnight_skip_no_row(saved):
    assert open_playback(saved(timed(np.round(np.arange(1600) / 800, 3)))).duration == 2
    assert_plays_tones(saved(csv_text().replace("\n0.", "\n23:59:59.").replace("\n1.", "\n00:00:00.")))


@pytest.mark.parametrize(
    ("label", "values"),
    [
        *(
            (label, 9000 + TIMES // 1)
            for label in ("Status", "TRIGGER", "STI 014", "SampleIndex", "AccX", "SpO2", "TRG", "Flags")
        ),
        ("n", np.arange(400)),
        ("Ch9", np.arange(400) % 256),
        ("Ch8", np.arange(400) % 16),
    ],
)
def test_what_is_no_voltage_is_skipped_whatever_its_unit_says(saved, label, values):
    extra = [edfio.EdfSignal(values * 1.0, RATE, label=label, physical_dimension="uV")]
    playback = assert_plays_tones(saved(edf_bytes(labels=("EMG index", "Temp L"), extra=extra), "s.edf"))
    assert playback.notes == (f"s.edf: skipped what is not a voltage: '{label}'",)


@pytest.mark.parametrize("form", CSV_FORMS)
def test_where_a_table_is_cut_into_pieces_does_not_matter(saved, monkeypatch, form):
    monkeypatch.setattr(cells, "_PIECE", 100)
    assert_plays_tones(saved(CSV_FORMS[form]))
    with pytest.raises(InputError, match="line 302 has 'x"):
        open_playback(saved(csv_text().replace("1.500000,", "1.500000,x")))


def test_a_long_table_takes_little_more_memory_than_its_values(saved, monkeypatch):
    monkeypatch.setattr(table, "MAX_BYTES", 2_100_000)
    path = saved("# rate = 500 Hz\na (mV)\n" + "1.5\n-20\n" * 250_000)
    tracemalloc.start()
    try:
        assert open_playback(path).duration == 1000
        assert tracemalloc.get_traced_memory()[1] < 8 * path.stat().st_size
    finally:
        tracemalloc.stop()
