"""Recordings to export, and the field's readers behind one interface."""

from fractions import Fraction
from typing import NamedTuple

import edfio
import mne
import numpy as np
import pyedflib

from biosoc_host.export.formats import export
from biosoc_host.export.selection import ExportSelection
from biosoc_host.model import Channel, Event
from biosoc_host.reading.recording import open_recording
from biosoc_host.reading.view import RecordingView
from firmware_protocol.blocks import MISSING, Gap
from tests.storage.streams import SCALE, counts, make_block, make_setup, outage, record, with_gain_change

ODD_RATE = Fraction(12_800_000, 176 * 202)


def simple(path, labels=("a", "b"), rate=500, rows=1000, samples=None, scales=None, events=(), **fields):
    scales = scales or [SCALE] * len(labels)
    channels = tuple(Channel(label, n // 10, n % 10, "eeg", scales[n]) for n, label in enumerate(labels))
    setup = make_setup(rate=rate, channels=channels, **fields)
    end = rows if samples is None else len(samples)
    record(
        path, [make_block(setup, 0, end, samples=samples, events=tuple(Event(*e, "marker") for e in events))]
    )
    return path


def eventful(path, **options):
    """Six seconds at 500 Hz of two chips with two channels each. Returns the true volts.

    The first two rows are at the rails. Chip 1 loses 1.0 to 1.2 s, both lose 3.0 to 4.0 s, and at 5 s column 0
    goes from gain 20 to 320.
    """
    scales = np.array([4, 1, 0.5, 0.25]) * SCALE
    kinds = ("ecg", "eeg", "emg", "ep")
    channels = tuple(Channel(label, n // 2, n % 2, kinds[n], scales[n]) for n, label in enumerate("ABCD"))
    setup = make_setup(chips=(0, 1), rate=500, channels=channels)
    samples = counts(0, 3000, 4)
    samples[:2] = [[-(2**19)], [2**19 - 1]]
    events = (Event(250, "eyes closed", "marker"), Event(2750, "trigger 0", "trigger"))
    blocks = [
        make_block(setup, 0, 1500, [Gap(500, 100, 1, "chip absent")], samples[:1500], events=events[:1]),
        make_block(setup, 2000, 2500, outage(setup, 1500, 2000, "overflow"), samples[2000:2500]),
        make_block(
            with_gain_change(setup, 2500, 0, 1 / 16, 5), 2500, 3000, (), samples[2500:], events=events[1:]
        ),
    ]
    record(path, blocks, **options)
    volts = np.where(samples == MISSING, np.nan, samples * scales)
    volts[2500:, 0] /= 16
    volts[1500:2000] = volts[2500:2505, 0] = np.nan
    return volts


FINEST = np.array([0.25, 1, 0.5, 0.25]) * SCALE
"""The volts per count of `eventful`."""


def select(recording, start=None, stop=None, whole_second=False, kind_prefix=False, **options):
    view = RecordingView(recording, **options)
    return ExportSelection(view, start, stop, whole_second=whole_second, kind_prefix=kind_prefix)


def exported(source, suffix, metadata=None, **choices):
    with open_recording(source) as recording:
        export(select(recording, **choices), source.with_suffix(suffix), metadata=metadata)
    return source.with_suffix(suffix)


class Content(NamedTuple):
    labels: list
    rate: float
    volts: np.ndarray
    annotations: list
    """(onset, duration, text), with a text once for each channel that it is tied to."""


def read_with_mne(path):
    return content_of_raw(mne.io.read_raw(path, verbose="warning"))


def content_of_raw(raw):
    annotations = [
        (entry["onset"], entry["duration"], str(entry["description"]) + tie)
        for entry in raw.annotations
        for tie in [f"@@{name}" for name in entry.get("ch_names", ())] or [""]
    ]
    return Content(raw.ch_names, raw.info["sfreq"], raw.get_data().T, _rounded(annotations))


def read_with_pyedflib(path):
    with pyedflib.EdfReader(str(path)) as file:
        assert {header["dimension"] for header in file.getSignalHeaders()} == {"uV"}
        volts = np.column_stack([file.readSignal(n) for n in range(file.signals_in_file)]) * 1e-6
        annotations = [
            (on, max(length, 0), str(text)) for on, length, text in zip(*file.readAnnotations(), strict=True)
        ]
        return Content(file.getSignalLabels(), file.getSampleFrequency(0), volts, _rounded(annotations))


def open_with_edfio(path):
    return (edfio.read_bdf if path.suffix == ".bdf" else edfio.read_edf)(path.read_bytes())


def read_with_edfio(path):
    file = open_with_edfio(path)
    assert file.is_continuous
    volts = np.column_stack([signal.data for signal in file.signals]) * 1e-6
    annotations = [(onset, duration or 0, text) for onset, duration, text in file.annotations]
    return Content(list(file.labels), file.signals[0].sampling_frequency, volts, _rounded(annotations))


READERS = (read_with_mne, read_with_pyedflib, read_with_edfio)


def _rounded(annotations):
    return sorted(
        (round(float(onset), 6), round(float(length), 6), text) for onset, length, text in annotations
    )


ANNOTATIONS = [
    (0.0, 0.004, "BAD_clipped"),
    (0.5, 0, "eyes closed"),
    (1.0, 0.2, "BAD_gap chip absent@@C"),
    (1.0, 0.2, "BAD_gap chip absent@@D"),
    (3.0, 1.0, "BAD_gap overflow"),
    (5.0, 0.01, "BAD_gain_change@@A"),
    (5.5, 0, "trigger 0"),
]
"""Those of `eventful`."""
