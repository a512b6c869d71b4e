"""Changing settings during a stream and looking at the result, as the settling of offsets does."""

from contextlib import closing
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

import biosoc_host as biosoc
from biosoc_host.engine.watching import Watch
from tests.ramps import MISSING

PLACES = [(1, 3), (0, 2)]
VOLTS_PER_COUNT = 1.6 / 80 / 2**19


@pytest.fixture
def device():
    with biosoc.connect("emu:chips=2,signal=ramp,pace=free") as opened:
        opened.configure("ecg", rate=1000)
        yield opened


@pytest.fixture
def blocks(device):
    with closing(device.stream()) as stream:
        yield stream


def test_a_glimpse_shows_exactly_the_next_rows_of_the_chosen_channels(device, blocks):
    watch = Watch(device, device.clock, PLACES, blocks)
    watch.wait(0.25)
    for first_row in (250, 350):
        glimpse = watch.glimpse()
        middle = first_row + 49.5 + 4099 * np.array([13, 2]) - 2**19
        np.testing.assert_allclose(glimpse.level, middle * VOLTS_PER_COUNT, rtol=1e-12)
        np.testing.assert_allclose(glimpse.swing, 99 * VOLTS_PER_COUNT)


def test_after_a_change_no_row_from_before_it_is_seen(device, blocks):
    watch = Watch(device, device.clock, PLACES, blocks)
    watch.set(np.array([False, True]), gain=[20, 320])
    np.testing.assert_allclose(watch.glimpse().level / VOLTS_PER_COUNT / -(2**19), [0.9, 0.25], rtol=0.1)
    assert (device.chips[1].channels[3].gain, device.chips[0].channels[2].gain) == (80, 320)


def test_a_channel_without_samples_has_no_figures(device, blocks):
    second_chip = np.arange(20) >= 10
    damaged = (replace(block, samples=np.where(second_chip, MISSING, block.samples)) for block in blocks)
    for figure in Watch(device, device.clock, PLACES, damaged).glimpse():
        assert np.isnan(figure).tolist() == [True, False]


def test_a_stream_that_ends_is_reported(device, blocks):
    with pytest.raises(biosoc.DeviceError, match="stream ended"):
        Watch(device, device.clock, PLACES, islice(blocks, 1)).wait(1000)
