"""The digital side of the emulated chips: registers, frame counters and packets."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosoc_host.emulator import pins
from biosoc_host.emulator.analog import AnalogChips
from biosoc_host.emulator.options import Options
from biosoc_host.emulator.state import StateFile
from biosoc_host.files import load_profile
from firmware_protocol import dataport
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.errors import InputError
from firmware_protocol.messages import StreamSettings, Transfer
from firmware_protocol.profile import Profile


class EmulatedChip:
    def __init__(self, address: int, profile: Profile, registers: bytes, stuck: int | None) -> None:
        self.address = address
        self.registers = bytearray(registers)
        self.epoch = 0
        """The frame in which its counter read 0."""
        self.dropped_out = False
        self._profile = profile
        self._stuck = stuck
        self.settle()

    def access(self, transfer: Transfer) -> int:
        """Carry out a read or write, and return what the register then holds."""
        if transfer.write:
            # Read-only and reserved bits ignore it, and self-clearing ones are back at rest at once.
            address = transfer.address
            self.registers[address] = self._profile.byte_to_write(
                address, self.registers[address], transfer.value
            )
        if transfer.address == self._stuck:
            self.registers[transfer.address] &= 0xFE
        return self.registers[transfer.address]

    def settle(self) -> None:
        """Let the registers take effect. A code that the profile does not explain acts as the reset value."""
        self.effective = bytearray(self.registers)
        for field, channel in self._profile.places():
            if field.read(self.registers, channel) is None:
                field.write_reset(self.effective, channel)
        self.period = self._profile.period(self.effective)
        self.powered = ~self._channels("power_down")
        self.unsigned = self._channels("data_format") == "unsigned"
        self.dac = self._channels("dac_value").astype(np.uint16)

    def _channels(self, name: str) -> NDArray[Any]:
        return np.array([self._profile.read(self.effective, name, channel) for channel in range(CHANNELS)])


class Chips:
    """All chips on one bus."""

    def __init__(self, options: Options, profile: Profile, main_clock: Fraction) -> None:
        profile = load_profile(options.profile) if options.profile else profile
        self._options, self._profile = options, profile
        self._state = StateFile(options.state) if options.state else None
        self.wire = profile.wire
        self.addresses = range(options.chips)
        saved = self._state.registers if self._state else {}
        self._chips = [
            EmulatedChip(
                address,
                profile,
                saved.get(address, profile.reset_registers()),
                options.stuck if address == options.faulty_chip else None,
            )
            for address in self.addresses
        ]
        self.faulty = self._chips[options.faulty_chip]
        self.analog = (
            None if options.signal == "ramp" else AnalogChips(profile, self.addresses, options, main_clock)
        )
        self._period = 1
        self._settle(self._chips)

    def access(self, transfers: Sequence[Transfer]) -> list[int | None]:
        """Carry out `transfers`. Returns what each register then holds, or None where there is no chip."""
        before = [bytes(chip.registers) for chip in self._chips]
        answers = [
            self._chips[transfer.chip].access(transfer) if transfer.chip in self.addresses else None
            for transfer in transfers
        ]
        changed = [chip for chip, old in zip(self._chips, before, strict=True) if chip.registers != old]
        if changed:
            self._settle(changed)
            if self._state:
                self._state.save({chip.address: bytes(chip.registers) for chip in self._chips})
        return answers

    def reset(self, frame: int, only_faulty: bool = False) -> None:
        chips = [self.faulty] if only_faulty else self._chips
        for chip in chips:
            chip.registers[:] = self._profile.reset_registers()
            chip.epoch = frame
        self._settle(chips)

    def _settle(self, chips: Sequence[EmulatedChip]) -> None:
        for chip in chips:
            chip.settle()
            if self.analog:
                self.analog.configure(chip.address, bytes(chip.effective))
        self._powered = np.concatenate([chip.powered for chip in self._chips])
        self._unsigned = np.concatenate([chip.unsigned for chip in self._chips])
        self._dac = np.concatenate([chip.dac for chip in self._chips])
        self._awake = [chip for chip in self._chips if dataport.sends_packets(chip.powered)]

    @property
    def period(self) -> int:
        return self._chips[0].period

    @property
    def packets_per_frame(self) -> int:
        return sum(not chip.dropped_out for chip in self._awake)

    def start(self, period: int) -> None:
        self._period = period
        if self.analog:
            self.analog.start(period)

    def sync(self, frame: int) -> None:
        for chip in self._chips:
            chip.epoch = frame

    def skip(self, rows: int) -> list[int]:
        """Pass over frames that nobody will see. Returns the offsets of those with a trigger."""
        return [int(offset) for offset in self.analog.skip(rows)] if self.analog else []

    def packets(self, frame: int, rows: int) -> tuple[NDArray[np.int64], NDArray[np.uint32], list[int]]:
        """The packets of some frames: each one's frame, their words (packets, 11), and trigger offsets.

        A chip whose dividers differ from the bridge's counts at its own rate, but sends at most one packet
        a frame.
        """
        samples, dac, triggers = self._convert(frame, rows)
        frames = np.arange(frame, frame + rows)
        elapsed = frames[:, None] - np.array([chip.epoch for chip in self._chips])
        periods = np.array([chip.period for chip in self._chips])
        sending = np.array([chip in self._awake and not chip.dropped_out for chip in self._chips])
        if (periods != self._period).any():
            sending = sending & (elapsed * self._period % periods < self._period)
            elapsed = elapsed * self._period // periods
        words = dataport.pack(self.addresses, elapsed, samples, dac, self._unsigned)
        sending = np.broadcast_to(sending, elapsed.shape)
        if self._options.duplicate:
            twin = words[:, [self.faulty.address]]
            twin[:, :, 1:] ^= dataport.SIGN_BIT >> 1
            words = np.concatenate((words, twin), axis=1)
            sending = np.concatenate((sending, sending[:, [self.faulty.address]]), axis=1)
        stamps = np.repeat(frames, words.shape[1])
        words = words.reshape(-1, dataport.PACKET_WORDS)
        return (
            (stamps, words, triggers)
            if sending.all()
            else (stamps[sending.ravel()], words[sending.ravel()], triggers)
        )

    def as_sampled(self, words: NDArray[np.uint32], settings: StreamSettings) -> NDArray[np.uint32]:
        """What a bridge with these `settings` makes of the `words` of their packets."""
        return pins.sampled(words, self.wire.dataport, settings, self._options)

    def _convert(self, frame: int, rows: int) -> tuple[NDArray[np.int32], NDArray[np.uint16], list[int]]:
        if self.analog:
            samples, dac, triggers = self.analog.convert(rows)
            return samples, dac, [int(offset) for offset in triggers]
        samples = dataport.ramp(self.addresses, frame, rows)
        samples[:, ~self._powered] = 0
        return samples, self._dac, []

    def stimulate(self, stimulus: dict[str, object]) -> None:
        if not self.analog:
            raise InputError(
                "signal=ramp bypasses the analog model, so it takes no test signal: choose another"
            )
        self.analog.stimulate(stimulus)
