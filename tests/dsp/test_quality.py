"""Contact figures and flags, on made-up faults and on real recordings."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from biosoc_host.dsp.quality import QualityMonitor
from biosoc_host.model import Block, Channel, OffsetStep, Setup
from biosoc_host.signal_files import open_playback
from biosoc_host.storage.health import HealthLog
from firmware_protocol.blocks import MISSING, MISSING_DAC
from firmware_protocol.profile import default_profile

SCALE = 1.6 / 80 / 2**19
STEP = 3.3 / 4096 * 1.5 / 4


def block_of(volts, rate, kind="eeg", codes=2048, missing=(), scale=SCALE, steps=()):
    channels = tuple(Channel(f"e{k}", k // 10, k % 10, kind, scale) for k in range(volts.shape[1]))
    setup = Setup(Fraction(rate), channels, default_profile(), {}, "test", True, steps=steps)
    samples = np.clip(np.round(volts / scale), -(2**19), 2**19 - 1).astype(np.int32)
    dac = np.broadcast_to(codes, samples.shape).astype(np.uint16)
    samples[list(missing)], dac[list(missing)] = MISSING, MISSING_DAC
    return Block(0, samples, dac, (), setup)


def judge(volts, rate, piece=10**9, **how):
    rest = block_of(volts, rate, **how)
    monitor = QualityMonitor(rest.setup)
    while len(rest.samples):
        head, rest = rest.split(min(rest.row + piece, rest.end))
        monitor.feed(head)
    return monitor


def examples(rate):
    time, random = np.arange(round(2.2 * rate)) / rate, np.random.default_rng(0)

    def signal():
        return 100e-6 * np.sin(2 * np.pi * (7 * time + random.random())) + random.normal(0, 10e-6, len(time))

    shared = signal()
    return [
        (signal(), ()),
        (signal() + 0.015, ()),
        (signal() + 0.03 * np.exp(-(((time - 1.5) / 0.02) ** 2)), ("clipped",)),
        (time * 0 - 1, ("clipped",)),
        (time * 0 - 1, ("clipped",)),
        (time * 0 + 0.001, ("flat",)),
        (time * 0 + 0.001, ("flat",)),
        (random.normal(0.01, 0.3e-6, len(time)), ("flat",)),
        (random.normal(0, 150e-6, len(time)), ("noisy",)),
        (shared, ("bridged",)),
        (shared * 1.008 + 0.003 + random.normal(0, 0.5e-6, len(time)), ("bridged",)),
        (signal() + 60e-6 * np.sin(2 * np.pi * 49.8 * time), ("hum",)),
        (signal() + 0.005 * time + 3e-3 * np.sin(2 * np.pi * 60.2 * time), ("hum",)),
        (signal() + 5e-6 * np.sin(2 * np.pi * 50 * time), ()),
        (signal() + 0.001 * np.sin(2 * np.pi * 70 * time), ("noisy",)),
    ]


@pytest.mark.parametrize("missing", [(), range(300, 310)])
@pytest.mark.parametrize("rate", [200, 360.036, 1000, 50_000])
def test_each_kind_of_bad_channel_gets_its_flag_and_good_ones_none(rate, missing):
    signals, flags = zip(*examples(rate), strict=True)
    monitor = judge(np.column_stack(signals), rate, missing=missing)
    assert monitor.flags == list(flags)
    assert [contact.bridged_to for contact in monitor.contacts if contact.bridged_to] == ["e10", "e9"]


@pytest.mark.parametrize("piece", [3, 2001])
def test_the_size_of_blocks_does_not_matter(piece):
    volts = np.column_stack([signal for signal, _ in examples(2000)])
    codes = np.arange(len(volts))[:, None] % 4096
    whole, cut = judge(volts, 2000, codes=codes), judge(volts, 2000, piece, codes=codes)
    np.testing.assert_equal(cut.seconds, whole.seconds)
    assert cut.contacts == whole.contacts


@pytest.mark.parametrize("rate", [500, 25_000])
def test_the_figures_are_those_put_in(rate):
    time = np.arange(4 * rate)[:, None] / rate
    noise = np.random.default_rng(0).normal(0, 30e-6, time.shape)
    volts = 0.002 + 1e-4 * time + 200e-6 * np.sqrt(2) * np.sin(2 * np.pi * 50.2 * time) + noise
    (contact,) = judge(volts, rate, codes=2048 - 500).contacts
    assert contact.offset == pytest.approx(0.00235 - 500 * STEP, abs=5e-6)
    assert contact[1:3] == pytest.approx((1e-4, 200e-6), rel=0.04)
    assert contact.noise == pytest.approx(30e-6, rel=0.2)


def test_a_step_of_the_dac_does_not_show_and_the_rail_has_no_figures():
    time = np.arange(1000)[:, None] / 500
    volts = 0.017 + 100 * STEP * np.expm1(-np.maximum(time - 1.4, 0) / 0.1)
    step = OffsetStep(700, 0, 100 * STEP, 0.1, 300)
    (contact,) = judge(volts, 500, codes=2048 + 100 * (time >= 1.4), steps=(step,)).contacts
    assert contact[:4] == pytest.approx((0.017, 0, 0, 0), abs=1e-7)
    assert judge(volts + 1, 500).contacts == [(None, None, None, None, ("clipped",), None)]


def test_what_counts_as_noisy_follows_the_kind_and_a_brief_burst_does_not():
    noise = np.random.default_rng(0).normal(0, 1e-6, (20_000, 3)) * [30, 200, 600]
    noisy = {kind: [bool(flags) for flags in judge(noise, 4000, kind=kind).flags] for kind in ("eeg", "emg")}
    assert noisy == {"eeg": [False, True, True], "emg": [False, False, True]}
    noise[:12_000] /= 30
    assert not judge(noise, 4000).seconds["noisy"].any()


def test_a_missing_channel_is_not_judged_and_a_rate_below_the_mains_is_no_trouble():
    monitor = judge(np.zeros((40, 1)), 16.3, missing=range(16))
    monitor.finish()
    assert monitor.seconds["judged"] == monitor.seconds["flat"] == pytest.approx(24 / 16.3)
    assert not monitor.seconds["clipped"]


def test_the_log_gets_coarser_with_time_and_no_entry_spans_an_outage():
    volts = np.random.default_rng(0).normal(0.004, 10e-6, (14_500, 2))
    volts[13_000:13_300, 1] = 1
    block = block_of(volts, 100)
    log = HealthLog(block.setup)
    entries = np.concatenate(
        [log.feed(block), log.feed(replace(block.split(250)[0], row=20_000)), log.finish()]
    )
    good, bad = entries[entries["column"] == 0], entries[entries["column"] == 1]
    assert good["length"].tolist() == [100] * 120 + [1000, 1000, 500, 250]
    assert good["row"][-4:].tolist() == [12_000, 13_000, 14_000, 20_000]
    assert (good["usable"] == 1).all()
    assert bad["offset"] == pytest.approx(0.004, abs=5e-6)
    assert (bad["usable"][121], bad["flags"][121]) == (pytest.approx(0.7), 1)


CLEAN = {
    "S001R01.edf": "eeg",
    "S001R02.edf": "eeg",
    "eeglab_tutorial.edf": "eeg",
    "OpenBCI_GUI-v6-blinks-jawClench-alpha.txt": "eeg",
    "test.bdf": "eeg",
    "100.hea": "ecg",
    "s0010_re.hea": "ecg",
    "mitdb/203.hea": "ecg",
    "emg_healthy.hea": "emg",
}


@pytest.mark.parametrize(("name", "kind"), CLEAN.items())
def test_real_recordings_are_clean_and_show_added_faults(data, name, kind):
    playback = open_playback(data / name)
    volts = playback.sample(500.0, 0, 500 * min(round(playback.duration), 30))
    volts -= volts.mean(axis=0)
    seconds = judge(volts, 500, kind=kind).seconds
    faulty = seconds["noisy"] + seconds["bridged"] > 0.1 * seconds["judged"]
    assert faulty.mean() < 0.02

    first, random = volts[:, 0], np.random.default_rng(0)
    hum = 2e-3 * np.sin(2 * np.pi * 50 * np.arange(len(first)) / 500)
    spoilt = [first + random.normal(0, 600e-6, len(first)), first, 0.995 * first, first[::-1] + hum]
    seconds = judge(np.column_stack(spoilt), 500, kind=kind).seconds
    for column, flag in enumerate(["noisy", "bridged", "bridged", "hum"]):
        assert seconds[flag][column] > 0.9 * seconds["judged"][column]
