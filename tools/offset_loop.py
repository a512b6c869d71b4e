"""The offset control in a loop with the emulator's analog model, without the link in between."""

from collections import deque
from collections.abc import Iterator
from fractions import Fraction

from biosoc_host.emulator.analog import AnalogChips
from biosoc_host.emulator.options import Options
from biosoc_host.engine.offsets import OffsetControl, Place
from biosoc_host.model import Block, Channel, Setup
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.profile import default_profile


class OffsetLoop:
    """Chips with these emulator `keys`, at 500 or 50 Hz. A code takes effect one block after it was asked for."""

    def __init__(
        self, keys: str, gain: int = 320, block_rows: int = 50, automatic: bool = True, rate: int = 500
    ) -> None:
        profile, options = default_profile(), Options.parse(f"emu:{keys}")
        self._profile, self._block_rows = profile, block_rows
        self._images = [bytearray(profile.reset_registers()) for _ in range(options.chips)]
        self.chips = AnalogChips(profile, range(options.chips), options, Fraction(12_800_000))
        self.places = places = [
            (chip, channel) for chip in range(options.chips) for channel in range(CHANNELS)
        ]
        for image in self._images:
            profile.fields["master_divider"].write(image, {500: 1, 50: 4}[rate], None)
            profile.fields["reduction"].write(image, {500: 100, 50: 250}[rate], None)
        self._write("gain", dict.fromkeys(places, gain))
        scale = profile.volts_per_count(gain, 256)
        channels = tuple(Channel(f"chip{c}_ch{k}", c, k, "eeg", scale) for c, k in places)
        registers = {chip: bytes(image) for chip, image in enumerate(self._images)}
        self.setup = Setup(Fraction(rate), channels, profile, registers, "emu", True)
        self.control = OffsetControl(self.setup, places if automatic else ())
        self.writes = 0
        self._row = 0
        self._on_the_way: deque[dict[Place, int]] = deque([{}])
        self.chips.start(profile.period(self._images[0]))

    def run(self, seconds: float) -> Iterator[Block]:
        """The next blocks, as the control hands them on."""
        for _ in range(round(seconds * self.setup.rate / self._block_rows)):
            samples, dac, _ = self.chips.convert(self._block_rows)
            block = self.control.follow(Block(self._row, samples, dac, (), self.setup))
            self._row = block.end
            self._on_the_way.append(dict(self.control.to_write))
            self.control.to_write.clear()
            self.writes += len(self._on_the_way[0])
            self._write("dac_value", self._on_the_way.popleft())
            yield block

    def _write(self, name: str, values: dict[Place, int]) -> None:
        for (chip, channel), value in values.items():
            self._profile.fields[name].write(self._images[chip], value, channel)
        for chip in {chip for chip, _ in values}:
            self.chips.configure(chip, bytes(self._images[chip]))
