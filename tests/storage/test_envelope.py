"""The envelope, held against the extremes of `volts`."""

import os
import random
from dataclasses import replace
from itertools import pairwise

import h5py
import numpy as np
import pytest

from biosoc_host.errors import InputError
from biosoc_host.model import OffsetStep
from biosoc_host.reading.recording import open_recording
from biosoc_host.storage.part import Part
from biosoc_host.storage.split import Split
from biosoc_host.storage.writer import RecordingWriter
from firmware_protocol.blocks import Gap
from tests.storage.streams import (
    SCALE,
    START,
    counts,
    make_block,
    make_setup,
    outage,
    record,
    with_gain_change,
)

SETUP = make_setup(chips=(0, 1), rate=1000, per_chip=1)
FIRST, SPIKE = 12_345, 250_001


def stream():
    """With a spike of one row, a step, a change of gain, a gap of one chip and a long outage."""
    stepped = replace(SETUP, steps=(OffsetStep(50_000, 1, 0.05, 0.2, 100),))
    regained = with_gain_change(stepped, 90_000, 0, 2, 300)
    samples = counts(0, 300_000, 2) >> 4
    samples[SPIKE, 0] = 500_000

    def block(setup, first, end, gaps=()):
        return make_block(setup, first, end, gaps, samples[first:end])

    return [
        *(block(SETUP, row, row + 531) for row in range(FIRST, FIRST + 5310, 531)),
        block(SETUP, FIRST + 5310, 50_000, [Gap(30_000, 5000, 1, "absent")]),
        block(stepped, 50_000, 60_000),
        block(stepped, 60_000, 90_000),
        block(regained, 90_000, 100_000),
        block(regained, 200_000, 300_000, outage(SETUP, 100_000, 200_000)),
    ]


@pytest.fixture(params=["finished", "split", "live", "older"])
def recording(request, tmp_path, monkeypatch):
    path = tmp_path / "run.h5"
    monkeypatch.setattr(os, "fsync", lambda _: None)
    split = Split(seconds=77.777) if request.param == "split" else None
    with RecordingWriter(path, SETUP, START, FIRST, split=split) as writer:
        for block in stream():
            writer.write(block)
        if request.param != "live":
            writer.close()
        if request.param == "older":
            with h5py.File(path, "r+") as file:
                del file["overview"]
        with open_recording(path) as opened:
            yield opened


def test_every_entry_has_the_extremes_of_its_rows(recording):
    volts, rng = recording.volts(), random.Random(0)
    views = [(0, recording.rows, width) for width in (1, 7, 100, 1000)]
    views += [(*sorted(rng.sample(range(recording.rows), 2)), rng.choice([2, 30, 300])) for _ in range(12)]
    for first, end, width in [*views, (5, 9, 100)]:
        edges, low, high = recording.envelope(first / 1000, end / 1000, [1, 0], width=width)
        assert len(low) == min(width, end - first)
        assert edges[0] <= first < edges[1]
        assert edges[-2] < end <= edges[-1] <= recording.rows
        for found, extreme in ((low, np.fmin), (high, np.fmax)):
            expected = [extreme.reduce(volts[a:b, [1, 0]]) for a, b in pairwise(edges)]
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
    assert np.nanmax(recording.envelope(channels=0).high) == pytest.approx(500_000 * 2 * SCALE)


def test_a_long_span_of_a_finished_recording_reads_no_sample(tmp_path, monkeypatch):
    record(tmp_path / "run.h5", [make_block(SETUP, 0, 1000), make_block(SETUP, 10**8, 10**8 + 1000)])
    monkeypatch.delattr(Part, "read")
    with open_recording(tmp_path / "run.h5") as recording:
        assert np.flatnonzero(np.isfinite(recording.envelope().low[:, 0])).tolist() == [0, 999]
        assert recording.envelope(5, 5).low.shape == (0, 2)
        with pytest.raises(InputError, match="from 1 to"):
            recording.envelope(width=0)
