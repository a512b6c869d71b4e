"""The chips' registers, reached through a daemon."""

from collections.abc import Callable, Sequence
from typing import Any

from biosoc_host.driver.bank import Cell, Write
from firmware_protocol.profile import Profile


class RemoteBank:
    """A `driver.bank.Bank`, with what it takes to use one by name."""

    def __init__(self, request: Callable[..., dict[str, Any]]) -> None:
        self._request = request
        self.profile = Profile.parse(request("GET", "profile")["text"], "the daemon's profile", stored=True)
        chips = request("GET", "settings")["chips"]
        self.chips: tuple[int, ...] = tuple(chip["chip"] for chip in chips)
        self.labels: dict[tuple[int, int], str] = {
            (chip["chip"], channel["channel"]): channel["label"]
            for chip in chips
            for channel in chip["channels"]
        }

    def read(self, cells: Sequence[Cell]) -> list[int]:
        """The values of these registers, each given by chip and address."""
        if not cells:
            return []
        chips, addresses = (",".join(map(str, set(numbers))) for numbers in zip(*cells, strict=True))
        found = self._request("GET", f"registers?chips={chips}&addresses={addresses}")["registers"]
        values = {(chip, address): value for chip, address, value in found}
        return [values[cell] for cell in cells]

    def write(self, writes: Sequence[Write]) -> None:
        """Write in order."""
        self._request("PATCH", "registers", {"registers": list(writes)})
