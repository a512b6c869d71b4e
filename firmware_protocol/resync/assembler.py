"""Collects trusted packets into rows, and records what is missing from them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.dataport import MAX_CHIPS
from firmware_protocol.rows import PAYLOAD, Cause, duplicate_diagnosis

DUPLICATE_HOLD_ROWS = 3
"""An address that two chips used is refused for this many more of its rows, since one packet may be lost."""
_LONGEST_ROW = 4 * MAX_CHIPS
"""Packets. Counters that are stuck would make one row grow for ever."""
_NO_PAYLOADS = np.empty((1, 0), PAYLOAD)


class RowGroup(NamedTuple):
    """Consecutive rows that have the same chips."""

    row: int
    length: int
    order: tuple[int, ...]
    """The addresses of the packets in `payloads`."""
    payloads: NDArray[np.void]
    """(length, len(order)). With no packets at all, (1, 0) however long the group."""
    causes: bytes
    """A `Cause` for each of the 16 addresses."""


class RowAssembler:
    """One row is open at a time. Those before it wait in `groups` to be taken."""

    def __init__(self) -> None:
        self.groups: list[RowGroup] = []
        self.diagnoses: dict[tuple[int, Cause], str] = {}
        self.row = 0
        self.heard: list[int] = []
        """The addresses of the open row's trusted packets, in bus order."""
        self.members: set[int] = set()
        """The chips that have been sending."""
        self.fault = Cause.CUT
        """Why a member would be missing from the open row. `Cause.NONE` while the row is intact."""
        self.duplicates: dict[int, int] = {}
        """For how many more rows each address that two chips used is refused."""
        self._payloads: dict[int, bytes] = {}
        self._untrusted: dict[int, bytes] = {}
        self._refused: dict[int, Cause] = {}

    @property
    def is_empty(self) -> bool:
        """Whether nothing has happened in the open row."""
        return not (self.heard or self._untrusted or self.fault or self.duplicates)

    @property
    def is_intact(self) -> bool:
        """Whether no fault has touched the open row."""
        return not (self._untrusted or self.fault)

    def store(self, chip: int, payload: bytes, in_step: bool) -> None:
        """Add a trusted packet to the open row. It is refused unless its counter is `in_step`."""
        if len(self.heard) < _LONGEST_ROW or chip not in self.heard:
            self.heard.append(chip)
        if not in_step:
            self._refused[chip] = Cause.OUT_OF_STEP
        elif self._payloads.setdefault(chip, payload) != payload:
            self.found_duplicate(chip)

    def note_untrusted(self, chip: int, payload: bytes) -> None:
        """Note a packet that is not trusted, but casts doubt on a different one with the same header."""
        self._untrusted[chip] = payload

    def found_duplicate(self, chip: int) -> None:
        """Refuse an address under which two chips send."""
        self.duplicates[chip] = DUPLICATE_HOLD_ROWS
        self.diagnoses.setdefault((chip, Cause.DUPLICATE), duplicate_diagnosis(chip))

    def found_out_of_step(self, chip: int, others: list[int]) -> None:
        """Report a chip whose counter disagrees with those of `others`."""
        self.diagnoses.setdefault(
            (chip, Cause.OUT_OF_STEP),
            f"chip {chip} is out of step from row {self.row}: its counter disagrees with that of chip "
            f"{min(others, default=chip)}, so it is not stored until they agree; sync the chips",
        )

    def found_too_much_damage(self) -> None:
        """Report that bytes were skipped unexamined."""
        self.diagnoses.setdefault(
            (0, Cause.DAMAGED),
            f"from row {self.row} on, some bytes were too damaged to search quickly, and whole packets among "
            "them may be lost: check the wiring, or search all of a capture with `decode --thorough`",
        )

    def close(self) -> None:
        """Finish the open row, and open the next."""
        for chip, payload in self._untrusted.items():
            if self._payloads.get(chip, payload) != payload:
                self._refused[chip] = Cause.DAMAGED
        for chip in self.duplicates.keys() & self.heard:
            self._refused[chip] = Cause.DUPLICATE
            self.duplicates[chip] -= 1
            if not self.duplicates[chip]:
                del self.duplicates[chip]
        self.members = self.members.union(self.heard) if self.fault else set(self.heard)
        causes = dict.fromkeys(self.members, self.fault) | dict.fromkeys(self._payloads, Cause.NONE)
        payloads = np.frombuffer(b"".join(self._payloads.values()), PAYLOAD)[None]
        self._add(1, tuple(self._payloads), payloads, causes | self._refused)
        self.heard, self._payloads, self._untrusted, self._refused = [], {}, {}, {}
        self.fault = Cause.NONE

    def skip(self, rows: int, cause: Cause) -> None:
        """Add rows of which nothing came."""
        if rows:
            self._add(rows, (), _NO_PAYLOADS, dict.fromkeys(self.members, cause))

    def add_rows(self, order: tuple[int, ...], payloads: NDArray[np.void], out_of_step: set[int]) -> None:
        """Add many rows at once, in place of an open row that has no packet yet."""
        self.members = set(order)
        causes = {chip: Cause.OUT_OF_STEP if chip in out_of_step else Cause.NONE for chip in order}
        causes |= dict.fromkeys(self.duplicates.keys() & order, Cause.DUPLICATE)
        self._add(len(payloads), order, payloads, causes)

    def _add(
        self, rows: int, order: tuple[int, ...], payloads: NDArray[np.void], known: dict[int, Cause]
    ) -> None:
        causes = bytearray([Cause.SILENT]) * MAX_CHIPS
        for chip, cause in known.items():
            causes[chip] = cause
        self.groups.append(RowGroup(self.row, rows, order, payloads, bytes(causes)))
        self.row += rows
