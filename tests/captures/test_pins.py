"""Finding the dataport among pins, and never taking a wrong sample from them."""

import logging

import numpy as np
import pytest

import biosoc_host as biosoc
from biosoc_host.captures.pins import sampling
from firmware_protocol import MISSING
from firmware_protocol.wire import DataportFormat
from tests.captures import files
from tests.captures.files import decoded, pins, session, stream

SAMPLES, PACKETS = stream()
CYCLES = 360
"""From one packet to the next."""


def assert_only_loses(found, packet, most=2):
    lost = found == MISSING
    assert np.array_equal(found[~lost], SAMPLES[~lost])
    assert lost.reshape(-1, 10)[packet].all()
    assert lost.sum() <= 10 * most


def spi(packets):
    """A controller that clocks each byte by itself, and selects the chip for each packet."""
    rng, samples = np.random.default_rng(0), []
    for packet in packets:
        samples += [(1, 0, 0)] * 9
        for byte in np.unpackbits(packet).reshape(-1, 8):
            samples += [(0, 0, 0)] * rng.integers(1, 9) + [
                (0, clock, bit) for bit in byte for clock in (0, 1)
            ]
    return dict(zip(("cs", "sclk", "sdo"), np.array(samples).T, strict=True))


@pytest.mark.parametrize(("delay", "idle", "lsb_first"), [(1, 7, False), (0, 0, False), (5, 3000, True)])
def test_the_choice_is_said_and_compared_with_the_profile(caplog, delay, idle, lsb_first):
    caplog.set_level(logging.INFO, "biosoc_host")
    levels = pins(PACKETS, delay=delay, idle=idle, lsb_first=lsb_first)
    levels = {name: np.append(level[-4:] * (name == "sclk"), level) for name, level in levels.items()}
    assert np.array_equal(decoded(session(levels)), SAMPLES)
    assert f"data sdo at the falling edge of clock sclk, {delay} bit" in caplog.text
    assert (f"framesync_delay = {delay}" in caplog.text) == (delay != 1)
    assert ('bit_order = "lsb_first"' in caplog.text) == lsb_first
    caplog.clear()
    assert np.array_equal(decoded(session(levels), dataport=DataportFormat(lsb_first, delay)), SAMPLES)
    assert "differs" not in caplog.text


@pytest.mark.parametrize("lsb_first", [False, True])
@pytest.mark.parametrize("framesync", ["absent", "once a row", "inverted"])
def test_any_framesync_will_do(framesync, lsb_first):
    levels = pins(PACKETS, lsb_first=lsb_first)
    first_of_row = np.arange(len(levels["fs"])) // (4 * CYCLES) % 2 == 0
    levels["fs"] = {
        "absent": 0 * levels["fs"],
        "once a row": levels["fs"] * first_of_row,
        "inverted": 1 - levels["fs"],
    }[framesync]
    assert np.array_equal(decoded(session(levels)), SAMPLES)


def test_a_chip_select_and_a_clock_with_pauses_will_do():
    assert np.array_equal(decoded(session(spi(PACKETS))), SAMPLES)


@pytest.mark.parametrize("cycle", [[1, 0, 1, 0], [0, 0, 0, 0]], ids=["false edge", "missed edge"])
@pytest.mark.parametrize("framesync", [None, "none"])
def test_a_fault_of_the_clock_is_a_gap(cycle, framesync):
    levels, at = pins(PACKETS), 4 * (9 * CYCLES + 200)
    levels["sclk"][at : at + 4] = cycle
    assert_only_loses(decoded(session(levels), framesync=framesync), 9)


def test_a_false_edge_of_a_clock_with_pauses_is_a_gap():
    levels = spi(PACKETS)
    at = np.flatnonzero(np.diff(levels["sclk"]) > 0)[352 * 9 + 100] + 1
    levels = {name: np.insert(level, at, level[at - 2 : at + 1 : 2][::-1]) for name, level in levels.items()}
    levels["sclk"][at : at + 2] = 1, 0
    assert_only_loses(decoded(session(levels)), 9)


def test_an_undefined_level_is_a_gap(caplog):
    text = files.vcd(pins(PACKETS))
    at = text.index("\n1b\n", text.index(f"#{20 * (9 * CYCLES + 200)}\n"))
    assert_only_loses(decoded(f"{text[:at]}\nxb{text[at + 3 :]}"), 9)
    assert "1 packet had an irregular clock, an early framesync or an undefined level" in caplog.text


def test_a_framesync_that_ceases_is_reported(caplog):
    samples, packets = stream(100)
    levels = pins(packets)
    levels["fs"][4 * CYCLES * 190 :] = 0
    assert np.array_equal(decoded(session(levels)), samples[:95])
    assert "try --framesync none" in caplog.text


def test_packets_are_found_after_a_long_idle_time(monkeypatch):
    monkeypatch.setattr(sampling, "WINDOW_CHANGES", 20_000)
    levels = pins(np.vstack([0 * PACKETS, 0 * PACKETS, PACKETS]))
    levels["fs"][: 8 * CYCLES * len(PACKETS)] = 0
    assert np.array_equal(decoded(session(levels)), SAMPLES)


def test_flags_name_the_pins(cli, tmp_path):
    other_samples, other = stream(seed=1)
    (tmp_path / "c.vcd").write_text(files.vcd(pins(PACKETS) | {"led": pins(other)["sdo"]}))
    stated = "decode", "c.vcd", "r.h5", "--rate", "500", "--force"
    for flags, expected in (
        ((), other_samples),
        (("--data", "SDO", "--clock", "top.sclk", "--edge", "rising"), SAMPLES),
    ):
        assert ("top.sdo also has packets" in cli(*stated, *flags).stderr) == (not flags)
        with biosoc.open("r.h5") as recording:
            assert np.array_equal(recording.counts()[:-1], expected[:-1])
    assert "top.sclk" in cli(*stated, "--clock", "top.slck", status=2).stderr
    assert "with fs as clock" in cli(*stated, "--clock", "fs", status=2).stderr
    assert "led does not announce" in cli(*stated, "--data", "sdo", "--framesync", "led").stderr
