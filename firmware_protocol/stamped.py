"""Decodes the records of DATA frames. The bridge's stamp gives the row, and the chip's counter must agree."""

import struct
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firmware_protocol.blocks import Block
from firmware_protocol.dataport import COUNTER_WRAP, MARKER, MAX_CHIPS, WORD
from firmware_protocol.errors import DeviceError
from firmware_protocol.messages import RECORD_BYTES, Status
from firmware_protocol.rows import PAYLOAD, Cause, RowBuilder, duplicate_diagnosis

RECORD = np.dtype([("stamp", WORD), ("header", WORD), ("payload", PAYLOAD)])
_LEAD = struct.Struct(">II")
"""A record's stamp and header."""
_ONE_ROW = np.uint64(1 << 32 | 1).tobytes()
"""By how much the two, as one number, grow from row to row."""
_FEW_RECORDS = MAX_CHIPS
"""So many are checked faster one by one than with NumPy."""
STAMP_WRAP = 1 << 32
PERSISTENT = 3
"""A fault in this many rows running is a state of the chip, not a glitch on the wire."""
LASTING = Cause.SILENT, Cause.OUT_OF_STEP, Cause.DUPLICATE
NEVER = np.iinfo(np.int64).max


class _LossWindow(NamedTuple):
    """Rows in which the bridge or the link may have lost packets."""

    row: int
    end: int
    cause: Cause


class _RowPattern(NamedTuple):
    """What the latest row looked like, if it was sound."""

    headers: list[int]
    """Marker and address of each packet in bus order, with a counter of 0."""
    wanted: NDArray[np.intp] | None
    """Where our chips are among them. None if they are all of them, in order."""


class StampedDecoder:
    """Turns batches of DATA frames into blocks. `unsigned` is one flag, or one per column."""

    def __init__(self, chips: Iterable[int], unsigned: ArrayLike = False) -> None:
        self._builder = RowBuilder(chips, unsigned)
        self.chips = self._builder.chips
        self.out_of_step: set[int] = set()
        """Chips whose counters left the bridge's, as after a reset. They are refused until `readmit`."""
        self.diagnoses: list[str] = []
        """A sentence for each lasting fault that was seen, each once."""
        self._admitted = dict.fromkeys(self.chips, 0)
        self._duplicates: set[int] = set()
        self._streaks = {cause: dict.fromkeys(self.chips, 0) for cause in LASTING}
        self.restart(0)

    @property
    def row(self) -> int:
        """The next row to deliver."""
        return self._builder.row

    @property
    def absent(self) -> set[int]:
        """Chips that sent nothing in the latest rows, though bridge and link lost nothing."""
        return {chip for chip, rows in self._streaks[Cause.SILENT].items() if rows >= PERSISTENT}

    def restart(self, row: int) -> None:
        """Expect a new stream whose frame 0 is `row`. Chips that are refused stay so."""
        self._origin = row
        self._syncs = [row]
        self._dropped = 0
        self._reported = row
        self._windows = [_LossWindow(self.row, row, Cause.LINK)]
        self._link_lost: int | None = None
        self._held = b""
        self._pattern: _RowPattern | None = None
        self._row_packets = NEVER
        self._on_bus = np.ones(MAX_CHIPS, bool)

    def exclude(self, chip: int) -> None:
        """Refuse a chip's packets until `readmit`."""
        self._admitted[chip] = NEVER
        self._pattern = None

    def readmit(self, chip: int, row: int) -> None:
        """Accept a chip's packets again from `row` on."""
        self._admitted[chip] = row
        self.out_of_step.discard(chip)
        self._duplicates.discard(chip)
        self._streaks[Cause.OUT_OF_STEP][chip] = self._streaks[Cause.DUPLICATE][chip] = 0
        self._pattern = None

    def skip_to(self, row: int, cause: str) -> list[Block]:
        """Give up everything before `row` that was not yet delivered."""
        if row <= self.row:
            return []
        self._held = b""
        return [self._builder.skip(row, cause)]

    def feed(self, frames: Sequence[tuple[Status, bytes | memoryview]], damaged: bool = False) -> list[Block]:
        """Decode consecutive DATA frames, each a status and its records. `damaged` says that the link
        lost frames just before them.
        """
        if damaged and self._link_lost is None:
            self._link_lost = self.row
        if not frames:
            return []
        past = 0
        bodies: list[bytes | memoryview] = [self._held]
        for status, body in frames:
            self._note(status, body)
            bodies.append(body)
            if not status.waiting:  # The packets of one frame may still be on the bus as the next begins.
                past = max(past, self._origin + status.frame - 1)
        data = b"".join(bodies)
        blocks = self._decode_regular(data)
        if blocks is None:
            blocks = self._decode_any(np.frombuffer(data, RECORD), past)
        elif past > self.row:
            blocks += self._decode_any(np.frombuffer(self._held, RECORD), past)
        while len(self._syncs) > 1 and self._syncs[1] <= self.row:
            del self._syncs[0]
        if self._windows:
            self._windows = [window for window in self._windows if window.end > self.row]
        return blocks

    def _note(self, status: Status, body: bytes | memoryview) -> None:
        """A status overtakes the records in the FIFO, so keep what it says until their rows come."""
        if len(body) % RECORD_BYTES:
            raise DeviceError(
                f"the bridge sent {len(body)} bytes for records of {RECORD_BYTES}: check its gateware"
            )
        now = self._origin + status.frame
        if self._origin + status.sync > self._syncs[-1]:
            self._syncs.append(self._origin + status.sync)
        if status.dropped != self._dropped:
            self._windows.append(_LossWindow(self._reported - 1, now + 1, Cause.OVERFLOW))
        if self._link_lost is not None and (body or not status.waiting):
            age = (status.frame - int.from_bytes(body[:4])) % STAMP_WRAP if body else 0
            self._windows.append(_LossWindow(self._link_lost, now - age + 1, Cause.LINK))
            self._link_lost = None
        self._dropped, self._reported = status.dropped, now

    def _decode_regular(self, data: bytes) -> list[Block] | None:
        """The fast path, for rows that are just like the one before. None if these are not."""
        if self._pattern is None or len(self._syncs) > 1 or self._reported - self.row >= STAMP_WRAP:
            return None
        headers, wanted = self._pattern
        width = len(headers)
        count, rest = divmod(len(data) // RECORD_BYTES, width)
        stamp, counter = self.row - self._origin, self.row - self._syncs[0]
        if not _headers_match(data, headers, stamp % STAMP_WRAP, counter % COUNTER_WRAP):
            return None
        self._held = data[len(data) - rest * RECORD_BYTES :]
        if not count:
            return []
        payloads = np.ndarray((count, width), PAYLOAD, data, _LEAD.size, (width * RECORD_BYTES, RECORD_BYTES))
        return [self._builder.complete(payloads if wanted is None else payloads[:, wanted])]

    def _decode_any(self, records: NDArray[np.void], past: int) -> list[Block]:
        ages = ((self._reported - self._origin) % STAMP_WRAP - records["stamp"].astype(np.int64)) % STAMP_WRAP
        rows = self._reported - ages
        headers = records["header"].astype(np.uint32)
        end = max(self._finished(rows, headers), past, self.row)
        self._held = records[rows >= end].tobytes()
        if end == self.row:
            return []
        due = np.flatnonzero((rows >= self.row) & (rows < end))
        rows, headers, payloads = rows[due], headers[due], records["payload"][due]
        marks = [edge for window in self._windows for edge in window[:2]] + list(self._admitted.values())
        firsts = rows[np.flatnonzero(np.diff(rows, prepend=-1))]
        edges = np.unique(np.concatenate([firsts, firsts + 1, [self.row, end], marks]).clip(self.row, end))
        causes, grid = self._sort(edges, rows, headers, payloads)
        for place, chip in enumerate(self.chips):
            if self._admitted[chip] <= self.row and not causes[:, place].any():
                for streaks in self._streaks.values():
                    streaks[chip] = 0
                continue
            self._track_faults(chip, edges[:-1], causes[:, place])
            self._explain_silence(chip, edges, causes[:, place])
        self._learn(headers[rows == end - 1], sound=not causes[-1].any())
        return self._builder.with_gaps(edges, causes, grid)

    def _finished(self, rows: NDArray[np.int64], headers: NDArray[np.uint32]) -> int:
        """The first row that may still get a packet."""
        if not len(rows):
            return self.row
        last = int(rows.max())
        heard = (headers[rows == last] >> 16).tolist()
        expected = np.count_nonzero(rows == last - 1) or self._row_packets
        # A row with fewer packets than the one before may yet get a second one for some address.
        return last + (
            len(heard) >= int(expected) and all(MARKER << 4 | chip in heard for chip in self.chips)
        )

    def _sort(
        self,
        edges: NDArray[np.int64],
        rows: NDArray[np.int64],
        headers: NDArray[np.uint32],
        payloads: NDArray[np.void],
    ) -> tuple[NDArray[np.uint8], NDArray[np.void]]:
        """What each cell's own packets say: causes and payloads, (spans, chips)."""
        spans = np.searchsorted(edges, rows)
        addresses = headers >> 16 & MAX_CHIPS - 1
        marked = headers >> 20 == MARKER
        syncs = np.array(self._syncs)
        counters = (rows - syncs[np.searchsorted(syncs, rows, "right") - 1]) % COUNTER_WRAP
        ours = marked & (self._builder.places[addresses] >= 0)
        good = ours & (headers % COUNTER_WRAP == counters)
        cells = spans * len(self.chips) + self._builder.places[addresses]

        causes = np.full((len(edges) - 1, len(self.chips)), Cause.SILENT, np.uint8)
        grid = np.zeros(causes.shape, PAYLOAD)
        causes.ravel()[cells[ours]] = Cause.OUT_OF_STEP
        cells, payloads = cells[good], payloads[good]
        causes.ravel()[cells] = Cause.NONE
        grid.ravel()[cells] = payloads
        shared = np.flatnonzero(np.bincount(cells)[cells] > 1)
        causes.ravel()[cells[shared[grid.ravel()[cells[shared]] != payloads[shared]]]] = Cause.DUPLICATE

        # An unknown header is a missing packet with damage, unless its address is always on the bus.
        heard = np.zeros((len(edges), MAX_CHIPS), bool)
        heard[0] = self._on_bus
        heard[spans[marked] + 1, addresses[marked]] = True
        self._on_bus = heard[-1]
        unknown = np.zeros(len(causes), bool)
        unknown[spans[~ours & ~(marked & heard[spans, addresses])]] = True
        unknown |= (causes == Cause.DUPLICATE).any(axis=1)
        lately_heard = heard[:-1, self.chips] | heard[1:, self.chips].any(axis=0)
        causes[unknown[:, None] & (causes == Cause.SILENT) & lately_heard] = Cause.DAMAGED
        return causes, grid

    def _track_faults(self, chip: int, rows: NDArray[np.int64], causes: NDArray[np.uint8]) -> None:
        """Tell glitches from lasting faults, and refuse a chip that has one. Changes `causes`."""
        heard = np.flatnonzero((causes != Cause.SILENT) & (causes != Cause.DAMAGED))
        trusted = heard[rows[heard] >= self._admitted[chip]]
        refusal = Cause.DUPLICATE if chip in self._duplicates else Cause.OUT_OF_STEP
        causes[heard[: len(heard) - len(trusted)]] = refusal
        for cause, chips in ((Cause.OUT_OF_STEP, self.out_of_step), (Cause.DUPLICATE, self._duplicates)):
            onset, self._streaks[cause][chip] = _onset(causes[trusted] == cause, self._streaks[cause][chip])
            if onset is not None:
                causes[trusted[onset:]] = cause
                trusted = trusted[:onset]
                chips.add(chip)
                self.exclude(chip)
                self._diagnose(chip, cause)
        causes[trusted[causes[trusted] == Cause.OUT_OF_STEP]] = Cause.DAMAGED

    def _explain_silence(self, chip: int, edges: NDArray[np.int64], causes: NDArray[np.uint8]) -> None:
        """Attribute missing packets to the FIFO or the link where these lost some. Changes `causes`."""
        silence = self._streaks[Cause.SILENT]
        heard = np.flatnonzero(causes != Cause.SILENT)
        # A chip that had already fallen silent had nothing to lose.
        sending = 0 if silence[chip] < PERSISTENT else heard[0] if len(heard) else len(causes)
        for window in sorted(self._windows, key=lambda window: window.cause != Cause.LINK):
            first, last = np.searchsorted(edges, window[:2])
            inside = causes[max(first, sending) : last]
            inside[inside == Cause.SILENT] = window.cause
        since = heard[-1] + 1 if len(heard) else 0
        quiet = int(np.diff(edges[since:])[causes[since:] == Cause.SILENT].sum())
        silence[chip] = quiet + (0 if len(heard) else silence[chip])

    def _learn(self, headers: NDArray[np.uint32], sound: bool) -> None:
        """Take the latest row as the model for those to come."""
        self._row_packets = len(headers) or NEVER
        self._pattern = None
        addresses = (headers >> 16).tolist()
        if sound and len(set(addresses)) == len(addresses):
            wanted = [addresses.index(MARKER << 4 | chip) for chip in self.chips]
            in_order = wanted == list(range(len(addresses)))
            self._pattern = _RowPattern(
                [address << 16 for address in addresses], None if in_order else np.array(wanted)
            )

    def _diagnose(self, chip: int, cause: Cause) -> None:
        text = (
            duplicate_diagnosis(chip)
            if cause == Cause.DUPLICATE
            else f"chip {chip} is out of step: its counter disagrees with the bridge's, as after a reset"
        )
        if text not in self.diagnoses:
            self.diagnoses.append(text)


def _headers_match(data: bytes, headers: list[int], stamp: int, counter: int) -> bool:
    """Whether the records cycle through `headers`, with a stamp and a counter that count up from these."""
    width, count = len(headers), len(data) // RECORD_BYTES
    before_wrap = min(STAMP_WRAP - stamp, COUNTER_WRAP - counter)
    if count > before_wrap * width:
        cut = before_wrap * width * RECORD_BYTES
        after = (stamp + before_wrap) % STAMP_WRAP, (counter + before_wrap) % COUNTER_WRAP
        return _headers_match(data[:cut], headers, stamp, counter) and _headers_match(
            data[cut:], headers, *after
        )
    for index in range(count if count <= _FEW_RECORDS else width):
        step, place = divmod(index, width)
        if _LEAD.unpack_from(data, index * RECORD_BYTES) != (stamp + step, headers[place] | counter + step):
            return False
    if count <= _FEW_RECORDS:
        return True
    leads = np.ndarray(count, ">u8", data, 0, (RECORD_BYTES,)).astype(np.uint64)
    return (leads[width:] - leads[:-width]).tobytes() == _ONE_ROW * (count - width)


def _onset(faulty: NDArray[np.bool_], streak: int) -> tuple[int | None, int]:
    """Where the first persistent run of faults begins, if any, and how long the last run is.

    `streak` faults came just before these.
    """
    flags = b"\1" * streak + faulty.tobytes()
    first = flags.find(b"\1" * PERSISTENT)
    if first >= 0:
        return max(first - streak, 0), 0
    return None, len(flags) - len(flags.rstrip(b"\1"))
