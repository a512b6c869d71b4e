"""The control of dc_suppression "auto", against chips whose capacitor and DAC differ from the profile's."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

from biosoc_host.engine.offsets import OffsetControl
from biosoc_host.errors import InputError
from biosoc_host.model import Block
from firmware_protocol.blocks import MISSING, MISSING_DAC, Gap
from firmware_protocol.dataport import ramp
from tools.offset_loop import OffsetLoop

RATE = 500
QUIET = "signal=short,noise=0"


class Run(NamedTuple):
    levels: np.ndarray
    volts: np.ndarray
    marked: np.ndarray

    @property
    def clipped(self):
        return abs(self.levels) > 0.98


def run(loop, seconds):
    blocks = list(loop.run(seconds))
    levels = np.concatenate([block.samples for block in blocks]) / 2**19
    marked = np.zeros((blocks[-1].end, levels.shape[1]), bool)
    for step in {step for block in blocks for step in block.setup.steps}:
        marked[step.row : step.row + step.uncertain_rows, step.column] = True
    return Run(levels, np.concatenate([block.volts() for block in blocks]), marked[blocks[0].row :])


@pytest.mark.parametrize("capacitor", ["0.8uF", "1.2uF"])
@pytest.mark.parametrize("drift", [0.4e-3, -0.4e-3])
def test_a_drift_never_clips_and_the_volts_are_true_outside_the_marks(capacitor, drift):
    got = run(OffsetLoop(f"{QUIET},offset_drift={drift},capacitor={capacitor}"), 30)
    error = abs(got.volts - drift * np.maximum(np.arange(30 * RATE)[:, None] - 1.5, 0) / RATE)
    assert not got.clipped.any()
    assert error[~got.marked].max() < 1e-6 < 100e-6 < error.max()
    assert 0.03 < got.marked.mean() < 0.12


def test_an_error_of_the_dac_leaves_only_a_constant_behind():
    got = run(OffsetLoop(f"{QUIET},offset_drift=0.5mV,dac_error=2%"), 14)
    error = (got.volts[:, 0] - 0.5e-3 * np.arange(14 * RATE) / RATE)[np.flatnonzero(got.marked[:, 0])[-1] :]
    assert np.ptp(error) < 1e-6 < 50e-6 < -error.mean() < 100e-6


@pytest.mark.parametrize("block_rows", [pytest.param(5, marks=pytest.mark.slow), 50])
@pytest.mark.parametrize("capacitor", ["0.8uF", "1.2uF"])
@pytest.mark.parametrize("jump", [6e-3, 0.1, -0.1, -0.3])
def test_a_jump_is_back_in_range_within_three_seconds_and_marked(jump, capacitor, block_rows):
    keys = f"{QUIET},jump={jump},jump_every=2.53s,capacitor={capacitor}"
    loop = OffsetLoop(keys, block_rows=block_rows)
    before = run(loop, 3)
    loop.chips.stimulate({"kind": "dc", "amplitude": jump, "channels": [0]})
    got = Run(*map(np.concatenate, zip(before, run(loop, 6), strict=True)))
    assert 2.53 < np.flatnonzero(got.clipped[:, 0])[-1] / RATE < 5.53
    trusted = ~(got.clipped | got.marked)[round(2.55 * RATE) :, 0]
    assert trusted.sum() > RATE
    assert got.volts[round(2.55 * RATE) :, 0][trusted] == pytest.approx(jump, abs=2e-6)
    assert not got.marked[:, 1:].any()
    assert abs(got.volts[:, 1:]).max() < 1e-6


@pytest.mark.parametrize(
    "keys",
    [
        "signal=sine,freq=0.1,level=-2,noise=0",
        "signal=short,offset=3.99mV,noise=0",
        "signal=sine,freq=10,level=-0.5",
        "signal=sine,freq=1,level=-1",
        "signal=sine,freq=1,level=20",
        "signal=sine,freq=50,level=12,offset=2mV",
    ],
)
def test_a_signal_that_no_step_would_help_causes_none(keys):
    loop = OffsetLoop(keys)
    assert not run(loop, 12).marked.any()
    assert loop.writes == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "stimulus",
    [
        {"kind": "sine", "frequency": 0.2, "amplitude": 4.5e-3},
        {"kind": "sine", "frequency": 0.2, "amplitude": 20e-3},
        {"kind": "square", "frequency": 2, "amplitude": 0.025, "offset": 0.025},
        {"kind": "square", "frequency": 0.3, "amplitude": 1.0},
        {"kind": "square", "frequency": 0.25, "amplitude": 0.03},
    ],
)
def test_a_slow_large_signal_is_not_chased(stimulus):
    loop = OffsetLoop(QUIET, block_rows=100)
    loop.chips.stimulate({**stimulus, "channels": [0]})
    run(loop, 60)
    writes = loop.writes
    run(loop, 40)
    assert loop.writes == writes <= 25


def test_a_loose_lead_is_reported_once_and_found_when_it_is_back(caplog):
    loop = OffsetLoop(QUIET)
    loop.chips.stimulate({"kind": "dc", "amplitude": 1.5, "channels": [3]})
    run(loop, 20)
    assert loop.writes == 2
    assert [r.getMessage()[:49] for r in caplog.records] == [
        "the electrode offset of chip0_ch3 is out of range"
    ]
    loop.chips.stimulate({"kind": "dc", "amplitude": 0.02, "channels": [3]})
    assert not run(loop, 8).clipped[5 * RATE :].any()


@pytest.mark.parametrize("automatic", [True, False])
@pytest.mark.parametrize("offset", [2e-3, -0.2])
def test_rezero_centres_the_chosen_channel_in_any_mode(offset, automatic):
    loop = OffsetLoop(f"{QUIET},offset={offset},capacitor=1.2uF", automatic=automatic)
    loop.control.rezero([(0, 4)])
    got = run(loop, 8)
    assert not loop.control.rezeroing
    assert abs(got.levels[-1, 4]) < 0.04
    assert got.volts[-1, 4] == pytest.approx(offset, abs=2e-6)
    assert got.marked[:, 3].any() == (automatic and offset < 0)


def test_rezero_refuses_a_channel_that_is_not_there():
    with pytest.raises(InputError, match="chip 1, channel 0 is powered down"):
        OffsetLoop(QUIET).control.rezero([(0, 0), (1, 0)])


@pytest.mark.parametrize("ahead", [0, -2130, 2**20 - 3000])
def test_the_test_pattern_causes_no_step_wherever_it_began(ahead):
    loop = OffsetLoop(QUIET)
    for row in range(0, 5000, 50):
        loop.control.follow(
            Block(row, ramp([0], row + ahead, 50), np.full((50, 10), 2048, np.uint16), (), loop.setup)
        )
        assert not loop.control.to_write


def test_a_dac_that_never_follows_is_reported(caplog):
    loop, asked = OffsetLoop(QUIET), 0
    railed = Block(0, np.zeros((50, 10), np.int32), np.full((50, 10), 2048, np.uint16), (), loop.setup)
    railed.samples[:, 2] = 2**19 - 1
    for row in range(0, 25 * RATE, 50):
        loop.control.follow(replace(railed, row=row))
        asked += len(loop.control.to_write)
        loop.control.to_write.clear()
    assert asked == 3
    assert ["chip0_ch2 has not come back" in r.getMessage() for r in caplog.records] == [True]


def test_a_step_within_a_gap_is_added_back_from_the_end_of_the_gap():
    setup = OffsetLoop(QUIET).setup
    samples, dac = np.zeros((50, 10), np.int32), np.full((50, 10), 2048, np.uint16)
    dac[20:, 1] += 10
    samples[10:20], dac[10:20], samples[45:], dac[45:] = MISSING, MISSING_DAC, MISSING, MISSING_DAC
    control = OffsetControl(setup, [(0, 1)])
    gaps = (Gap(10, 10, 0, "lost"), Gap(45, 5, 0, "lost"))
    [step] = control.follow(Block(0, samples, dac, gaps, setup)).setup.steps
    assert (step.row, step.column, step.volts) == (20, 1, pytest.approx(3.021e-3, rel=1e-3))
    assert not control.to_write


def test_settled_steps_are_summed_up():
    loop = OffsetLoop(f"{QUIET},offset_drift=1mV", block_rows=100)
    *_, last = loop.run(60)
    assert loop.writes > 100
    assert len(last.setup.steps) == 20
    assert last.volts()[-1] == pytest.approx(0.06, abs=2e-5)
