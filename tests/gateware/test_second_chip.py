"""The host records, through the pin-level gateware, from chips that only tests/unlike_profile.toml describes.

Their model is written from these diagrams, and reads no profile. Every number goes from bit 0 up.

    select   ‾‾\\______________________________________________________/‾‾    one line for each chip
    clock    ‾‾‾‾\\_/‾\\_/‾ ... ‾\\_/‾\\_/‾\\_/‾\\_/‾\\_/‾\\_/‾ ... ‾\\_/‾‾‾‾‾‾‾‾‾    both ends read as it rises
    write in      A0  A1  ...   A6  0   D0  D1  D2  D3  ...   D7              takes effect as select rises
    read in       A0  A1  ...   A6  1   x   x   x   x   ...   x
    read out  -------------------------------------< D0  D1 ... D7 >------    floats until then

    bus clock  _/‾\\_/‾\\_/‾\\_/‾\\_/‾\\_/‾\\_
    framesync  _/‾‾‾\\___________________
    data        x   x   x   b0  b1  b2  ...    22 words of 16 bits; samples are offset binary
"""

from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import biosoc_host as biosoc
from tools.gateware.simulation.chips import Chips
from tools.gateware.simulation.port import SCALED, SimulatedPort

PROFILE = Path(__file__).parents[1] / "unlike_profile.toml"
ROWS = 4
SAMPLES = np.random.default_rng(16).integers(-(2**19), 2**19, (ROWS, 10))
RESET = {0x00: 0xB2, 0x01: 0x21, 0x02: 0x03, 0x03: 100, 0x05: 0x01, 0x09: 0x22}


def number(bits):
    return sum(bit << place for place, bit in enumerate(bits))


class FourWireChips(Chips):
    framesync_delay = 3

    def reset_registers(self):
        return bytes(RESET.get(address, 0) for address in range(100))

    def period(self, registers):
        return (64, 128, 200, 400)[registers[2] & 3] * ((registers[4] & 3) << 8 | registers[3])

    def serialise(self, packet):
        return [int(word) >> bit & 1 for word in np.frombuffer(packet, ">u2") for bit in range(16)]

    async def serve_configuration_port(self, ctx):
        pins, heard, was_selected = self.wires.config, [], None
        async for clock, select, bit, driven in ctx.changed(pins.clock, pins.select).sample(
            pins.data_out, pins.data_enable
        ):
            selected = next((chip for chip in self.registers if not select >> chip & 1), None)
            if selected != was_selected:
                assert clock, "select changed while the clock was low"
                assert len(heard) in (0, 18 if heard[7:8] == [1] else 16), "a frame of the wrong length"
                if heard and not heard[7]:
                    self.registers[was_selected][number(heard[:7])] = number(heard[8:])
                heard, was_selected = [], selected
                ctx.set(pins.answer, 1)
            elif selected is not None and clock:
                assert driven, "the chip's input floated"
                heard.append(bit)
            elif selected is not None and len(heard) >= 10 and heard[7]:
                ctx.set(pins.answer, self.registers[selected][number(heard[:7])] >> len(heard) - 10 & 1)


def packet(address, counter):
    channels = (SAMPLES[counter % ROWS] + 2**19) * 4096 + 2048
    return (0xFF90 + address).to_bytes(2) + counter.to_bytes(2) + channels.astype(">u4").tobytes()


@pytest.mark.slow
def test_it_is_found_configured_and_recorded_bit_exact(tmp_path):
    parameters = replace(SCALED, main_clock=Fraction(64_000), select_lines=2, clock_latency=3)
    port = SimulatedPort(parameters, [1], FourWireChips, stalls=0)
    port.chips.packet = packet
    with biosoc.connect(port, profile=PROFILE) as device:
        assert list(device.chips) == [1]
        device.configure(gain=100, decimation=200, reduction=4, power_down=False)
        device.record(tmp_path / "run.h5", duration=ROWS / 80)
    assert port.chips.registers[1][:6] == bytes([0xB2, 0x23, 0x02, 4, 0, 0xFF])
    with biosoc.open(tmp_path / "run.h5") as recording:
        assert np.array_equal(recording.counts(), SAMPLES)
