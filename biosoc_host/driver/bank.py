"""The registers of all chips, read and written in batches."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Protocol

from biosoc_host.driver.bridge import Bridge
from biosoc_host.errors import DeviceError, InputError
from firmware_protocol.configport import REGISTERS
from firmware_protocol.dataport import MAX_CHIPS
from firmware_protocol.messages import Result, Transfer
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import parse_integer
from firmware_protocol.text import shown

Cell = tuple[int, int]
"""A chip's address and a register's."""
Write = tuple[int, int, int]
"""A chip's address, a register's, and a value."""
Images = Mapping[int, bytes]
"""All registers, by chip address."""


class ChipError(DeviceError):
    """One chip failed, while the bridge works."""


class ReadBackError(ChipError):
    """A register does not hold what was written. All other writes of the batch were made."""


class Bank(Protocol):
    """A way to the registers: through a bridge, an engine or a daemon."""

    def read(self, cells: Sequence[Cell]) -> list[int]:
        """The values of these registers, in their order."""

    def write(self, writes: Sequence[Write]) -> None:
        """Write in order, then verify the bits that hold a value by reading back."""


class BridgeBank:
    """The registers behind a bridge. Nothing is cached, since a chip can be reset at any time."""

    def __init__(self, bridge: Bridge, profile: Profile, retries: int = 3) -> None:
        self._bridge, self._profile, self._attempts = bridge, profile, 1 + retries

    def find_chips(self) -> tuple[int, ...]:
        """The addresses at which a chip answers."""
        found: set[int] = set()
        for _ in range(min(self._attempts, 2)):
            asked = [Transfer(False, chip, 0) for chip in range(MAX_CHIPS) if chip not in found]
            answers = zip(asked, self._bridge.transfer(asked), strict=True)
            found |= {transfer.chip for transfer, outcome in answers if outcome.result != Result.NO_ANSWER}
        return tuple(sorted(found))

    def read(self, cells: Sequence[Cell]) -> list[int]:
        """The values of these registers. Raises `ChipError` if one fails at every attempt."""
        values: dict[Cell, int] = {}
        for _ in range(self._attempts):
            asked = [cell for cell in dict.fromkeys(cells) if cell not in values]
            outcomes = dict(
                zip(asked, self._bridge.transfer([Transfer(False, *cell) for cell in asked]), strict=True)
            )
            values |= {
                cell: outcome.value for cell, outcome in outcomes.items() if outcome.result == Result.DONE
            }
            if not (failed := [cell for cell in asked if cell not in values]):
                return [values[cell] for cell in cells]
        chip, address = failed[0]
        if outcomes[chip, address].result == Result.NO_ANSWER:
            raise ChipError(
                f"chip {chip} does not answer for register 0x{address:02X}: check its power and wiring"
            )
        raise ChipError(
            f"chip {chip} answers with bad parity for register 0x{address:02X}: check the wiring, and that no "
            f"two chips share this address"
        )

    def write(self, writes: Sequence[Write]) -> None:
        """Write in order, and verify. Raises `ReadBackError` if a register differs at every attempt."""
        for is_command, batch in groupby(writes, key=lambda write: self._profile.triggers(*write[1:])):
            (self._send_once if is_command else self._write_and_verify)(list(batch))

    def _send_once(self, writes: Sequence[Write]) -> None:
        """A self-clearing bit cannot be read back, and a second write would set it off again."""
        outcomes = self._bridge.transfer([Transfer(True, *write) for write in writes])
        for (chip, address, _), outcome in zip(writes, outcomes, strict=True):
            if outcome.result != Result.DONE:
                raise ChipError(
                    f"chip {chip} did not confirm the write to the self-clearing bits of register "
                    f"0x{address:02X}, so it may not have acted: check the wiring, and repeat it"
                )

    def _write_and_verify(self, writes: Sequence[Write]) -> None:
        held = self._profile.held
        for _ in range(self._attempts):
            self._bridge.transfer([Transfer(True, *write) for write in writes])
            wanted = {(chip, address): value for chip, address, value in writes}
            found = dict(zip(wanted, self.read(list(wanted)), strict=True))
            writes = [
                (*cell, value) for cell, value in wanted.items() if (found[cell] ^ value) & held[cell[1]]
            ]
            if not writes:
                return
        chip, address, value = writes[0]
        raise ReadBackError(
            f"register 0x{address:02X} of chip {chip} reads 0x{found[chip, address]:02X} after 0x{value:02X} was "
            f"written: run `biosoc regs test`"
        )


def read_images(bank: Bank, chips: Iterable[int]) -> dict[int, bytes]:
    """All registers of these `chips`, by chip address."""
    chips = list(chips)
    values = bytes(bank.read([(chip, address) for chip in chips for address in range(REGISTERS)]))
    return {chip: values[index * REGISTERS : (index + 1) * REGISTERS] for index, chip in enumerate(chips)}


def parse_address(value: object) -> int:
    """A register's address, from any spelling of a whole number."""
    if not 0 <= (address := parse_integer(value)) < REGISTERS:
        raise InputError(
            f"there is no register {shown(value)}: choose 0 to {REGISTERS - 1} (0x{REGISTERS - 1:X})"
        )
    return address


def parse_addresses(text: str) -> range:
    """One address, or a range with both its ends, like "0x10-0x17", "10h..17h" or "16:23"."""
    if re.search(r"\w ?\[\d(:\d)?\]$", text):
        raise InputError(
            f"{shown(text)} is only some bits: give the whole register, or the name that `biosoc regs map` has for them"
        )
    ends = [parse_address(end) for end in re.split(r"\.\.\.?|[-–:]", text, maxsplit=1)]
    return range(min(ends), max(ends) + 1)


def parse_byte(value: object) -> int:
    """A register's value, from any spelling of a whole number."""
    if not 0 <= (byte := parse_integer(value)) <= 0xFF:
        raise InputError(f"{shown(value)} does not fit in a register: choose 0 to 255 (0xFF)")
    return byte
