"""The host records through the pin-level gateware at two bus clocks and on both edges, while an analyser listens."""

import shutil
import subprocess
from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest

import biosoc_host as biosoc
from tests.gateware.link_host import LinkHost
from tools.gateware.simulation.analyser import SAMPLE_NANOSECONDS
from tools.gateware.simulation.port import SCALED, SimulatedPort

pytestmark = pytest.mark.slow

CHIP, ROWS = 6, 4
SAMPLES = np.random.default_rng(15).integers(-(2**19), 2**19, (ROWS, 10))


def packet(address, counter):
    channels = (SAMPLES[counter % ROWS] * 4096 + 2048).astype(">i4")
    return (0xFF90 + address).to_bytes(2) + counter.to_bytes(2) + channels.tobytes()


@pytest.fixture(scope="module")
def port():
    port = SimulatedPort(replace(SCALED, clock_latency=3), [CHIP], stalls=0, analysed=True)
    port.chips.packet = packet
    return port


def record(port, folder, edge, reduction):
    text = files("firmware_protocol").joinpath("profile.toml").read_text("utf-8")
    profile = folder / "board.toml"
    profile.write_text(f'{text[: text.index("[wire.dataport]")]}[wire.dataport]\nedge = "{edge}"', "utf-8")
    with biosoc.connect(port, profile=profile) as device:
        device.configure(reduction=reduction, decimation=256)
        device.record(folder / "run.h5", duration=ROWS * reduction / 250)
    return counts(folder / "run.h5")


def counts(path):
    with biosoc.open(path) as recording:
        return recording.counts()


@pytest.mark.parametrize(
    ("reduction", "divider", "edge"), [(1, 1, "falling"), (3, 3, "rising"), (3, 3, "falling")]
)
def test_the_slowest_clock_with_room_to_spare_is_used_and_the_file_is_bit_exact(
    port, tmp_path, edge, reduction, divider
):
    """At reduction 1, a packet fills 49 % of a frame at the undivided clock. test_with_host.py has its rising edge."""
    assert np.array_equal(record(port, tmp_path, edge, reduction), SAMPLES)

    clock = np.array(port.analyser.samples)[:, 0]
    changes = np.flatnonzero(np.diff(clock))[-20:] + 1
    assert set(np.diff(changes)) == {2 * divider}
    # The bridge samples as an undivided cycle begins.
    assert set(clock[changes[changes % 4 == 0]]) == {edge == "rising"}


@pytest.mark.skipif(not shutil.which("sigrok-cli"), reason="sigrok-cli is not installed")
def test_the_pins_decode_to_the_samples_as_a_vcd_and_as_sigroks_session(tmp_path, cli):
    host = LinkHost(port := SimulatedPort(addresses=[CHIP], analysed=True))
    port.chips.packet = packet
    host.transfer((1, CHIP, 1, 1))
    host.start(512, divider=2)
    host.listen_until(lambda: len(host.records()) >= ROWS)
    port.analyser.save(tmp_path / "pins.vcd")
    reader = f"vcd:downsample={SAMPLE_NANOSECONDS}"
    subprocess.run(["sigrok-cli", "-I", reader, "-i", "pins.vcd", "-o", "pins.sr"], check=True)
    for capture in ("pins.vcd", "pins.sr"):
        cli("decode", capture, f"{capture}.h5", "--rate", 125, "--gain", 80)
        assert np.array_equal(counts(f"{capture}.h5"), SAMPLES)
