"""The four related front ends, against figures that are spelled out here from their papers."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from biosoc_host.bench.stimulus import Stimulus
from biosoc_host.comparison.frontends import FrontEnd, designs
from biosoc_host.comparison.frontends.blocks import Multiplexer, Sar, sample_charge
from biosoc_host.comparison.related import ModelProbe, measure_design
from biosoc_host.emulator.analog.noise import generator


@cache
def readings(key):
    return list(measure_design(designs()[key]))


def measured(key, quantity):
    return [reading.measured for reading in readings(key) if reading.quantity.startswith(quantity)]


@pytest.mark.parametrize(
    ("key", "gains", "noise"),
    [
        ("bronskowski", 20 * np.log10([19.1, 148, 535, 1168]), [743, 250, 410, 604]),
        ("ng-chan", [0.35, 32.4, 46.2, 52.4, 60.2, 66.1, 74.1, 80.2], [860]),
        ("yan", [46, 54, 62, 70], [1300]),
    ],
)
def test_gains_are_within_a_decibel_and_noise_within_15_percent(key, gains, noise):
    assert measured(key, "gain") == pytest.approx(gains, abs=1)
    assert measured(key, "noise") == pytest.approx(noise, rel=0.15)


@pytest.mark.parametrize("key", designs())
def test_every_other_figure_agrees(key):
    assert [reading for reading in readings(key) if not reading.agrees] == []


def test_the_notch_keeps_the_fourth_from_clipping():
    off, on = measured("brindha", "clipped")
    assert off > 50
    assert on == 0


def test_a_design_that_misses_its_paper_is_found_out():
    design = designs()["yan"]
    noisy = replace(design, modes=[replace(design.modes[0], white=120e-9)])
    assert "noise, 0.5–200 Hz" in [
        reading.quantity for reading in measure_design(noisy) if not reading.agrees
    ]


@pytest.mark.parametrize(
    ("key", "borne", "too_much"), [("bronskowski", 0.3, 0.45), ("yan", 1e-3, 3e-3), ("brindha", 0.05, 0.06)]
)
def test_each_bears_its_own_offset(key, borne, too_much):
    design = designs()[key]
    probe = ModelProbe(FrontEnd(design, 4000, design.gains[0], design.modes[0]))
    assert [probe.run(Stimulus("dc", offset=volts), 0.1)[1] for volts in (borne, too_much)] == [0, 1]


def test_a_sar_without_noise_is_an_ideal_quantiser():
    volts = np.linspace(-0.5, 0.5, 5001)[:, None] + 1e-7
    step = 0.8 / 256
    expected = (np.clip(np.floor(volts / step), -128, 127) + 0.5) * step
    assert Sar(8, 0.8, 0, 0).convert(volts, generator(0)) == pytest.approx(expected)


@pytest.mark.parametrize("cycles", [0.1, 0.4, 1.0, 1.3, 2.0])
def test_charge_sampling_is_a_sinc(cycles):
    tone = np.sin(2 * np.pi * cycles * np.arange(64_000) / 64 + 1)[:, None]
    assert np.sqrt(2 * np.mean(sample_charge(tone, 64) ** 2)) == pytest.approx(abs(np.sinc(cycles)), abs=1e-3)


def test_the_multiplexer_shows_each_input_in_turn():
    inputs = np.tile([1.0, 2.0, 3.0], (8, 1))
    assert Multiplexer(8, 0, 0).scan(inputs, 2)[:, 0].tolist() == [1, 1, 2, 2, 3, 3, 1, 1]
