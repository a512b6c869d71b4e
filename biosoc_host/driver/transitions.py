"""The order of writes from one set of register values to another, with the least excursion on the way."""

from collections.abc import Sequence
from itertools import permutations

from biosoc_host.driver.bank import Write
from firmware_protocol.fields import Field
from firmware_protocol.profile import Profile

_MOST_PARTS_TO_TRY = 4


def transition(profile: Profile, chip: int, old: bytes | bytearray, new: bytes | bytearray) -> list[Write]:
    """The writes for the registers whose held bits differ. They keep other bits, and set nothing off.

    A setting that spans registers passes through a mixture of its old and new bits. Such settings go
    first, so that a DAC has its value before it is switched in, with their registers next to each other
    and in the order that strays least. No order avoids every excursion: from 0x7FF to 0x800, the DAC passes
    through 0x700 or 0x8FF for one transaction.
    """
    state = bytearray(profile.byte_to_write(address, value, value) for address, value in enumerate(old))
    new = bytes(profile.byte_to_write(address, old[address], value) for address, value in enumerate(new))
    writes = []
    for field, channel in profile.places():
        if len(field.parts) > 1 and field.code(state, channel) != field.code(new, channel):
            for address, value in _least_excursion(field, channel, state, new):
                if state[address] != value:
                    state[address] = value
                    writes.append((chip, address, value))
    return writes + [(chip, address, value) for address, value in enumerate(new) if state[address] != value]


def _least_excursion(
    field: Field, channel: int | None, old: bytearray, new: bytes | bytearray
) -> list[tuple[int, int]]:
    """Writes that change this field alone, whatever shares its registers."""
    target = bytearray(old)
    for part in field.locate(channel):
        target[part.address] = target[part.address] & ~part.mask | new[part.address] & part.mask
    steps = list({part.address: target[part.address] for part in field.locate(channel)}.items())
    ends = [field.read(registers, channel) for registers in (old, new)]

    def excursion(order: tuple[tuple[int, int], ...]) -> float:
        state, worst = bytearray(old), 0.0
        for address, value in order:
            state[address] = value
            worst = max(worst, _outside(field.read(state, channel), ends))
        return worst

    return list(min(permutations(steps), key=excursion)) if len(steps) <= _MOST_PARTS_TO_TRY else steps


def _outside(value: object, ends: Sequence[object]) -> float:
    """How far a passing value lies outside the old and the new. An unexplained code is worst."""
    if value is None:
        return float("inf")
    numbers = [end for end in ends if isinstance(end, int | float)]
    if not numbers or not isinstance(value, int | float):
        return 0.0
    return max(min(numbers) - value, value - max(numbers), 0.0)
