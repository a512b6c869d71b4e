"""A signal file's annotations, from the file to the emulator's triggers."""

import datetime
import warnings
from fractions import Fraction

import edfio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from biosoc_host.emulator.player import Player
from biosoc_host.signal_files import annotations, open_playback

with warnings.catch_warnings(action="ignore"):  # It uses parts of pandas that are deprecated.
    import wfdb


def annotated(path, marks, start=None):
    """Two seconds of EDF+ or BDF+, with a label at each time."""
    file, signal = (edfio.Bdf, edfio.BdfSignal) if path.suffix == ".bdf" else (edfio.Edf, edfio.EdfSignal)
    signals = [signal(np.sin(np.arange(200)), 100, label="Cz", physical_dimension="uV")]
    marks = [edfio.EdfAnnotation(seconds, None, label) for seconds, label in marks]
    file(signals, annotations=marks, starttime=start).write(path)
    return path


def listed(path):
    return [(float(seconds), label) for seconds, label in open_playback(path).annotations]


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
def test_edf_annotations_count_from_the_first_sample(tmp_path, name):
    marks = [(0.0, "start"), (0.25, "Augen geöffnet"), (0.25, "目"), (1.99, "end")]
    assert listed(annotated(tmp_path / name, marks, datetime.time(9, 0, 0, 500_000))) == marks


def test_labels_are_made_harmless_and_what_lies_outside_is_mentioned(tmp_path):
    playback = open_playback(annotated(tmp_path / "a.edf", [(1, "a\nb\x1b"), (1.5, "x" * 5000), (2, "late")]))
    assert playback.annotations[0].label == r"a b\x1b"
    assert "outside the samples that are played: 1" in playback.notes[0]
    assert f"cut to {len(playback.annotations[1].label)} characters" in playback.notes[1]


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize("resolution", [None, 1000])
def test_wfdb_annotations_agree_with_the_wfdb_library(tmp_path, resolution):
    (tmp_path / "r.hea").write_text("r 1 100\nr.dat 16\n")
    (tmp_path / "r.dat").write_bytes(bytes(200_000))
    symbols = [each for each in wfdb.io.annotation.ann_label_table["symbol"] if each != " "]
    ticks = np.cumsum([70_000, 0, 2000, *range(len(symbols) - 3)])
    texts = ["(AFIB" if symbol == "+" else "" for symbol in symbols]
    wfdb.wrann("r", "atr", ticks, symbols, chan=ticks % 2, aux_note=texts, fs=resolution, write_dir=tmp_path)
    labels = [symbol.replace("+", "+ (AFIB") for symbol in symbols]
    assert listed(tmp_path / "r.hea") == list(zip(ticks / (resolution or 100), labels, strict=True))


@given(st.binary(max_size=60), st.sampled_from([b"", b"+0\x14\x14\0+1.5\x15"]))
def test_any_bytes_give_annotations_that_can_be_played(data, start):
    for found in annotations.parse_edf(start + data), annotations.parse_wfdb(data, Fraction(360)):
        assert all(label.strip() for _, label in annotations.playable(found, Fraction(60), []))


def test_triggers_fall_in_their_frames_on_every_lap_however_the_rows_are_cut(tmp_path):
    player = Player(annotated(tmp_path / "a.edf", [(0, "a"), (0.29, "b"), (0.291, "c")]), 10)
    assert player.trigger_names == ("a", "b", "c")
    for size in 1, 29, 450:
        rows = [
            first + row
            for first in range(0, 450, size)
            for row in player.trigger_rows(Fraction(100), first, size)
        ]
        assert rows == [0, 29, 29, 200, 229, 229, 400, 429, 429]
