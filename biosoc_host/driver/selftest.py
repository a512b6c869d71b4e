"""The register test of the chip's authors: write patterns into all registers, and read them back."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from biosoc_host.driver.bank import Images, ReadBackError, read_images
from biosoc_host.driver.chipset import Chipset
from firmware_protocol.configport import REGISTERS
from firmware_protocol.profile import Profile


class BadBit(NamedTuple):
    """A bit that did not read back as it was written."""

    chip: int
    address: int
    bit: int
    stuck_at: int | None
    """None if it was wrong both ways, as when two registers answer to one address."""

    def __str__(self) -> str:
        fault = "does not hold its value" if self.stuck_at is None else f"is stuck at {self.stuck_at}"
        return f"chip {self.chip}, register 0x{self.address:02X}: bit {self.bit} {fault}"


def _patterns(chip: int) -> Iterator[bytes]:
    """Alternating bits, and values that tell each register from the others on its chip and on other chips."""
    distinct = bytes((address + 101 * chip) % 256 for address in range(REGISTERS))
    for pattern in (b"\x55" * REGISTERS, distinct):
        yield pattern
        yield bytes(value ^ 0xFF for value in pattern)


def bits_to_test(profile: Profile, spare: Iterable[str] = ()) -> bytes:
    """For each register, the bits that hold what is written, without those of the fields named in `spare`."""
    spared = profile.mask(profile.fields[name] for name in spare)
    return bytes(held & ~bits for held, bits in zip(profile.held, spared, strict=True))


def check_registers(chipset: Chipset, spare: Iterable[str] = ()) -> list[BadBit]:
    """The bits of all chips that fail. The old contents are restored.

    Read-only, reserved and self-clearing bits are left alone, and so are the fields named in `spare`.
    All others toggle, the general-purpose outputs among them.
    """
    profile, tested = chipset.profile, bits_to_test(chipset.profile, spare)
    original = chipset.snapshot()
    wrong: dict[tuple[int, int, int], set[int]] = {}
    try:
        for patterns in zip(*map(_patterns, original), strict=True):
            written = {
                chip: bytes(
                    new & bits | old & ~bits for new, old, bits in zip(pattern, image, tested, strict=True)
                )
                for (chip, image), pattern in zip(original.items(), patterns, strict=True)
            }
            for chip, image in _try_to_write(chipset, written, tested).items():
                for address in profile.differences(image, written[chip]):
                    differing = (image[address] ^ written[chip][address]) & profile.held[address]
                    for bit in (bit for bit in range(8) if differing >> bit & 1):
                        wrong.setdefault((chip, address, bit), set()).add(image[address] >> bit & 1)
    finally:
        restored = _try_to_write(chipset, original, tested)
    if not wrong and any(profile.differences(restored[chip], original[chip]) for chip in original):
        raise ReadBackError(
            "the registers passed the test but did not take their old contents back: load them again"
        )
    return [
        BadBit(*place, min(levels) if len(levels) == 1 else None) for place, levels in sorted(wrong.items())
    ]


def _try_to_write(chipset: Chipset, images: Images, tested: bytes) -> Images:
    """Write the registers that have `tested` bits, and return what all hold afterwards."""
    writes = [
        (chip, address, chipset.profile.byte_to_write(address, value, value))
        for chip, image in images.items()
        for address, value in enumerate(image)
        if tested[address]
    ]
    try:
        chipset.bank.write(writes)
    except ReadBackError:
        return read_images(chipset.bank, images)
    return images
