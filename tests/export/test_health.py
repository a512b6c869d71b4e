"""The health page shows what a recording held, from its stored figures or from its samples."""

import h5py
import numpy as np
import pytest

import biosoc_host as biosoc
from biosoc_host.export.health import draw_health
from biosoc_host.storage.health_grid import health
from tests.storage.streams import SCALE, make_block, make_setup, outage, record


@pytest.fixture(params=["stored", "older"])
def recording(request, tmp_path):
    """40 s with an outage from 20 to 30 s. Column 1 clips for 5 s, and column 2 has an offset and hum."""
    setup, seconds = make_setup(rate=250, per_chip=3), np.arange(10_000) / 250
    volts = np.random.default_rng(0).normal(0, 10e-6, (10_000, 3))
    volts[:, 2] += 5e-3 + 300e-6 * np.sqrt(2) * np.sin(2 * np.pi * 50 * seconds)
    counts = np.rint(volts / SCALE).astype(np.int32)
    counts[1250:2500, 1] = 2**19 - 1
    blocks = [
        make_block(setup, 0, 5000, samples=counts[:5000]),
        make_block(setup, 7500, 10_000, outage(setup, 5000, 7500), counts[7500:]),
    ]
    for block in blocks:
        block.dac[:] = 2048 + 100
    record(tmp_path / "r.h5", blocks)
    if request.param == "older":
        with h5py.File(tmp_path / "r.h5", "r+") as file:
            del file["health"], file["clipped"]
    with biosoc.open(tmp_path / "r.h5") as opened:
        yield opened


def test_the_grid_has_what_was_put_in(recording):
    found = health(recording, [2, 1], range(recording.rows))
    assert found.sampled != recording.clipping_is_stored
    assert found.usable.mean(axis=1) == pytest.approx([0.75, 0.625])
    assert np.flatnonzero(found.faults["gap"][0]).tolist() == list(range(20, 30))
    assert np.argwhere(found.faults["clipped"]).tolist() == [[1, second] for second in range(5, 10)]
    assert found.offset[0, :20] == pytest.approx(5e-3 + 30.21e-3, abs=2e-5)
    assert found.hum[0, 30:] == pytest.approx(300e-6, rel=0.03)
    assert np.isnan(found.hum[:, 20:30]).all()


def test_the_page_is_by_time_of_day(recording):
    states, *_, lowest = draw_health(recording, None, range(2500, 10_000)).axes
    assert [label.get_text() for label in lowest.get_xticklabels()][:2] == ["15:04:20", "15:04:25"]
    assert [label.get_text() for label in states.child_axes[0].get_yticklabels()] == ["66.6 %"] * 3
