"""Gives decoded rows their meaning: which columns are kept, and with which settings they were taken."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from biosoc_host.driver.bank import Images, Write
from biosoc_host.driver.settings import Place
from biosoc_host.errors import StreamingError
from biosoc_host.model import Block, Channel, RegisterWrite, ScaleChange, Setup
from firmware_protocol import blocks
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.fields import DIVIDERS
from firmware_protocol.profile import Profile
from firmware_protocol.text import context

_FIXED = dict.fromkeys(DIVIDERS, "rate") | {"power_down": "set of channels", "data_format": "data format"}


def powered_channels(
    profile: Profile, images: Images, names: Mapping[Place, Mapping[str, Any]]
) -> tuple[Channel, ...]:
    """The columns of a stream from chips with these registers. `names` has each channel's label and kind."""
    channels = []
    for chip, image in sorted(images.items()):
        with context(f"chip {chip}"):
            for channel in range(CHANNELS):
                if not profile.read(image, "power_down", channel):
                    named = names[chip, channel]
                    channels.append(
                        Channel(named["label"], chip, channel, named["kind"], _scale(profile, image, channel))
                    )
    return tuple(channels)


def _scale(profile: Profile, image: bytes, channel: int) -> float:
    return profile.volts_per_count(profile.read(image, "gain", channel), profile.read(image, "decimation"))


def settling_rows(setup: Setup) -> int:
    """Rows until a step has passed the decimator, and two periods of the slowest anti-alias filter."""
    slowest = float(setup.profile.fields["bandwidth"].values[0])
    return math.ceil(2 * setup.profile.constants["filter_delay_rows"] + 2 * setup.rate / slowest)


class Timeline:
    def __init__(self, setup: Setup) -> None:
        self.setup = self.latest = setup
        """For the rows that come next, and after every change that was made."""
        self._changes: deque[tuple[int, Setup]] = deque()

    def after(self, writes: Iterable[Write]) -> Setup:
        """The setup that these writes would lead to. Refuses what a stream cannot follow."""
        profile, images = (
            self.latest.profile,
            {chip: bytearray(image) for chip, image in self.latest.registers.items()},
        )
        for chip, address, value in writes:
            held = profile.held[address]
            images[chip][address] = images[chip][address] & ~held | value & held
        for chip, old in self.latest.registers.items():
            for field, channel in profile.places() if images[chip] != old else ():
                if field.name in _FIXED and field.read(old, channel) != field.read(images[chip], channel):
                    raise StreamingError(
                        f"the {_FIXED[field.name]} cannot change while recording or streaming "
                        f"({field.name} of chip {chip}): stop first"
                    )
        registers = {chip: bytes(image) for chip, image in images.items()}
        channels = tuple(
            channel._replace(volts_per_count=_scale(profile, registers[channel.chip], channel.channel))
            for channel in self.latest.channels
        )
        return replace(self.latest, registers=registers, channels=channels)

    def change(self, setup: Setup, writes: Sequence[Write], first_row: int, last_row: int) -> None:
        """Note writes that took effect somewhere from `first_row` to `last_row`."""
        uncertain = last_row - first_row + 1 + settling_rows(setup)
        rescales = [old for old in self.latest.rescales if old.row + old.uncertain_rows > first_row]
        rescales += (
            ScaleChange(first_row, column, new.volts_per_count, uncertain)
            for column, (old, new) in enumerate(zip(self.latest.channels, setup.channels, strict=True))
            if new != old
        )
        logged = tuple(RegisterWrite(first_row, *write) for write in writes)
        self.latest = replace(setup, writes=logged, rescales=tuple(rescales))
        self._changes.append((first_row, self.latest))

    def describe(self, decoded: blocks.Block) -> Iterator[Block]:
        """The decoded rows, cut where the settings change."""
        block = self.setup.block_of(decoded)
        while self._changes and self._changes[0][0] < block.end:
            row, self.setup = self._changes.popleft()
            before, block = block.split(row)
            yield before
            block = replace(block, setup=self.setup)
        yield block

    def empty_block(self, row: int) -> Block:
        shape = (0, len(self.setup.channels))
        return Block(row, np.empty(shape, np.int32), np.empty(shape, np.uint16), (), self.setup)
