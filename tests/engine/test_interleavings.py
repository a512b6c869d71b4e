"""Whatever happens to the link and the chips while settings change, a steady input reads as itself or as NaN."""

from contextlib import suppress

import numpy as np
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule

import biosoc_host as biosoc
from biosoc_host.emulator.options import Options
from biosoc_host.emulator.port import EmulatorPort
from firmware_protocol.profile import default_profile

VOLTS = 0.002


class StagedPort(EmulatorPort):
    """Stages each fault just before a chosen command, so also in the middle of a write or a restore."""

    def __init__(self):
        super().__init__(
            Options.parse("emu:signal=short,offset=2mV,noise=0,chips=2,pace=free"), default_profile()
        )
        self.faults, self.commands, self.deaf_until = [], 0, 0

    def stage(self, after, fault):
        self.faults = [*self.faults, [self.commands + after, fault]]

    def run_faults(self):
        for entry in self.faults:
            if entry[1] and entry[0] <= self.commands:
                fault, entry[1] = entry[1], None
                fault()

    def write(self, data):
        self.commands += 1
        self.deaf_until = 0
        self.run_faults()
        super().write(data)

    def read(self, timeout):
        self.run_faults()
        data = super().read(timeout)
        return b"" if self.clock() < self.deaf_until else data

    def lose_reply(self):
        self.deaf_until = self.clock() + 0.03

    def reset(self, every_chip):
        self.emulator._chips.reset(self.emulator.bridge.fifo.frames, only_faulty=not every_chip)


moments = st.integers(0, 8)


class Interleavings(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.port = StagedPort()
        self.device = biosoc.connect(self.port, timeout=0.05, retries=1, reconnect=1e6)
        self.device.configure("ecg", dc_suppression="off", gain=160)
        self.blocks = self.device.stream()
        self.row, self.gains = 0, {}
        self.read(0.05)

    @rule(chip=st.integers(0, 1), channel=st.integers(0, 2), gain=st.sampled_from([20, 80, 160, 320]))
    def write(self, chip, channel, gain):
        with suppress(biosoc.DeviceError):
            self.device.chips[chip].channels[channel].gain = gain
            self.gains[chip, channel] = gain

    @rule(after=moments, every_chip=st.booleans())
    def reset(self, after, every_chip):
        self.port.stage(after, lambda: self.port.reset(every_chip))

    @rule(after=moments, count=st.integers(1, 3))
    def lose_replies(self, after, count):
        for number in range(count):
            self.port.stage(after + number, self.port.lose_reply)

    @rule(after=moments, lose_power=st.booleans())
    def pull_cable(self, after, lose_power):
        self.port.stage(after, lambda: self.port.unplug(0.05, lose_power))

    @rule(seconds=st.sampled_from([0.01, 0.2]))
    def look(self, seconds):
        self.read(seconds)

    def read(self, seconds):
        end = self.row + seconds * 500
        while self.row < end:
            block = next(self.blocks)
            volts, self.row = block.volts()[max(10 - block.row, 0) :], block.end
            assert not (abs(volts - VOLTS) > 1e-4).any(), block.row
        return volts

    def teardown(self):
        with self.device:
            self.read(1)
            self.port.faults = []
            self.read(3)
            assert not np.isnan(self.read(0.1)).any(), "the stream must recover"
            assert self.device.get("gain", list(self.gains)) == self.gains, "only writes that succeeded count"


Interleavings.TestCase.settings = settings(
    max_examples=40, stateful_step_count=30, suppress_health_check=list(HealthCheck)
)
TestInterleavings = Interleavings.TestCase
