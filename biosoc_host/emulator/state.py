"""The file that keeps the emulator's registers from one command to the next."""

import json
from collections.abc import Mapping

from biosoc_host.errors import InputError
from biosoc_host.files import check_new, new_file, read_text
from firmware_protocol.configport import REGISTERS

_FORMAT = {"format": "biosoc emulator state", "format_version": 1}


class StateFile:
    def __init__(self, path: str) -> None:
        self._path = check_new(path, overwrite=True)
        text = read_text(self._path, "emulator state") if self._path.exists() else ""
        self.registers = self._parse(text) if text.strip() else {}

    def _parse(self, text: str) -> dict[int, bytes]:
        try:
            document = json.loads(text)
            registers = {int(address): bytes.fromhex(image) for address, image in document["chips"].items()}
            if _FORMAT.items() <= document.items() and {len(image) for image in registers.values()} == {
                REGISTERS
            }:
                return registers
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            pass
        raise InputError(f"{self._path} is no emulator state that this biosoc can read: name another file")

    def save(self, registers: Mapping[int, bytes]) -> None:
        """Store these chips, and keep any others that the file has."""
        self.registers.update(registers)
        chips = {address: image.hex() for address, image in sorted(self.registers.items())}
        with new_file(self._path, overwrite=True) as temporary:
            temporary.write_text(json.dumps({**_FORMAT, "chips": chips}, indent=2) + "\n", encoding="utf-8")
