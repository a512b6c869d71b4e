"""Walks along the stream and decides which packets to trust.

A packet that lost or gained bytes still begins with a good header, so it is checked by its end: exactly one
packet on must come the header that usually follows this chip's. That pairing is the chip's *transition*. A marker
alone would not do, because losing a multiple of 44 bytes splices two packets between good headers.

A transition changes when a chip drops out or returns, and is then believed if the next row has it too.
"""

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.dataport import COUNTER_WRAP, MARKER, MAX_CHIPS, PACKET_BYTES
from firmware_protocol.resync import bulk, checks
from firmware_protocol.resync.assembler import RowAssembler
from firmware_protocol.resync.budget import Cost, WorkBudget
from firmware_protocol.resync.buffer import HEADER_BYTES, LOOKAHEAD_BYTES, MEMORY_BYTES, ByteBuffer
from firmware_protocol.resync.checks import NEAR_ROWS, address, advanced, distance, transition
from firmware_protocol.resync.counters import counter_offsets, find_cycle
from firmware_protocol.rows import Cause

LONGEST_REPEAT = COUNTER_WRAP // 4
"""Rows. A counter that falls back further has gone forward and wrapped."""
FIRST_STRIDE = 2048
"""Packets to check at once after a fault. It grows if all is well, which keeps the total time linear."""
LAST_STRIDE = 1 << 16


class PacketTracker:
    """Reads from `buffer` and writes to `assembler`. `wanted` are the addresses to expect."""

    def __init__(
        self, buffer: ByteBuffer, assembler: RowAssembler, wanted: Collection[int], budget: WorkBudget
    ) -> None:
        self._buffer, self._assembler, self._wanted = buffer, assembler, wanted
        self._budget = budget
        self._counter: int | None = None
        """What the counters read in the open row."""
        self._offsets = [0] * MAX_CHIPS
        """By how much each chip is out of step."""
        self._transitions: dict[int, int] = {}
        self._locked = False
        """The packet here follows a trusted one."""
        self._regular = False
        """It does so by a transition that was known before."""
        self._confirmed_until = self._shuffled_until = self._lost_at = 0
        self._in_repeat = False
        self._last_packet = self._lost_header = b""
        self._order: tuple[int, ...] = ()
        """The addresses of the latest intact row."""
        self._row_is_regular = self._order_is_regular = False
        self._stride = FIRST_STRIDE
        self._skip_until = 0
        self.trusted_until = 0
        """The position after the last packet that was trusted."""

    @property
    def first_counter(self) -> int:
        """What the counters read in row 0."""
        return distance(self._assembler.row, self._counter or 0)

    def run(self) -> None:
        """Go as far as the bytes at hand allow."""
        buffer = self._buffer
        while buffer.left >= PACKET_BYTES + (0 if buffer.ended else HEADER_BYTES):
            if self._regular and self._order_is_regular and self._assembler.is_empty:
                if buffer.left < len(self._order) * PACKET_BYTES + HEADER_BYTES and not buffer.ended:
                    return
                if self._take_regular_rows():
                    continue
            elif order := self._irregular_order():
                if buffer.left < LOOKAHEAD_BYTES and not buffer.ended:
                    return
                if self._take_irregular_rows(order):
                    continue
            if self._take_regular_packet():
                continue
            if not self._locked and self._skip_unaffordable():
                return
            if not self._locked and buffer.position and not buffer.seek_header():
                return
            if buffer.left < LOOKAHEAD_BYTES and not buffer.ended:
                return
            self._examine()

    def finish(self) -> None:
        """Close the last row, after a `run` to the end of the buffer."""
        assembler = self._assembler
        if self._counter is not None and (assembler.heard or assembler.fault == Cause.DAMAGED):
            assembler.fault = assembler.fault or Cause.CUT
            self._next_row()
        assembler.fault = Cause.CUT
        self._buffer.at = len(self._buffer.data)
        self._locked = self._regular = False

    def _take_regular_rows(self) -> bool:
        """Do in bulk just what `_take_regular_packet` would do, for rows like the latest."""
        buffer, order = self._buffer, self._order
        rows = bulk.count_regular_rows(buffer, self._headers(order, 0), self._stride)
        self._stride = LAST_STRIDE if rows == self._stride // len(order) else self._stride
        if rows:
            self._add_rows(order, bulk.payloads(buffer, rows, len(order)))
        return bool(rows)

    def _irregular_order(self) -> Sequence[int]:
        """The chips to expect in the row that may begin here, if they take turns or share an address."""
        buffer, assembler = self._buffer, self._assembler
        if not (self._locked and (assembler.duplicates or buffer.position < self._shuffled_until)):
            return ()
        if not assembler.is_intact or self._step(buffer.header()) != bool(assembler.heard):
            return ()
        order = assembler.heard or self._order
        doubled = {chip for chip in order if order.count(chip) > 1} if len(order) <= bulk.MAX_WIDTH else None
        return order if doubled == assembler.duplicates.keys() else ()

    def _take_irregular_rows(self, order: Sequence[int]) -> bool:
        """Take in bulk the rows that have these chips in any order, and are followed by another such row."""
        buffer, is_open = self._buffer, bool(self._assembler.heard)
        until = None if self._assembler.duplicates else self._shuffled_until
        found = bulk.find_irregular_rows(buffer, self._headers(order, is_open), until, FIRST_STRIDE)
        if found is None:
            self._budget.charge(Cost.BULK)
            return False
        if is_open:
            self._budget.charge(Cost.BULK)
            self._next_row()
        self._add_rows(tuple(sorted(order)), found.payloads)
        self._order, self._shuffled_until = found.last_order, found.shuffled_until
        self._regular = self._order_is_regular = False
        return True

    def _headers(self, order: Sequence[int], step: int) -> list[int]:
        """What these chips' headers read `step` rows after the open one."""
        counter = (self._counter or 0) + step
        return [MARKER << 20 | chip << 16 | (counter + self._offsets[chip]) % COUNTER_WRAP for chip in order]

    def _add_rows(self, order: tuple[int, ...], payloads: NDArray[np.void]) -> None:
        buffer = self._buffer
        self._assembler.add_rows(order, payloads, {chip for chip in order if self._offsets[chip]})
        self._counter = distance(0, (self._counter or 0) + len(payloads))
        buffer.at += payloads.size * PACKET_BYTES
        self._budget.reward(payloads.size * PACKET_BYTES)
        self.trusted_until = buffer.position
        self._last_packet, self._in_repeat = buffer.peek(-PACKET_BYTES, PACKET_BYTES), False

    def _take_regular_packet(self) -> bool:
        buffer = self._buffer
        if (
            not self._regular
            or buffer.left < PACKET_BYTES + HEADER_BYTES
            or self._budget.is_exhausted(buffer.position)
        ):
            return False
        header, following = buffer.header_pair()
        expected = self._transitions.get(address(header)) == transition(header, following)
        step = self._step(header)
        if expected and self._in_repeat and step >= COUNTER_WRAP - LONGEST_REPEAT:
            buffer.at += PACKET_BYTES
            return True
        if step > 1 or not (expected or buffer.position < self._confirmed_until):
            return False
        self._row_is_regular &= expected
        self._take(header, step)
        if expected and self._step(following) == 1:
            self._next_row()
        return True

    def _examine(self) -> None:
        """Decide on a packet that is not regular."""
        buffer = self._buffer
        chain = buffer.chain()
        if self._budget.is_exhausted(buffer.position):
            return self._reject(chain)
        self._budget.charge(Cost.EXAMINATION)
        self._stride = FIRST_STRIDE
        if not self._locked and (
            self._overlaps_same_header() or checks.is_counter_word(buffer, self._counter)
        ):
            return self._reject(chain)
        known = len(chain) > 1 and self._transitions.get(address(chain[0])) == transition(*chain[:2])
        recurs = not known and self._transition_recurs(chain)
        if not (known or recurs or self._is_complete(chain)):
            return self._reject(chain)
        if not self._locked and not checks.is_best_alignment(
            buffer, self._wanted, self._last_packet, self._counter, self._budget
        ):
            return self._reject(chain)
        cycle = find_cycle(chain)
        self._budget.charge(Cost.CHIP * len(cycle))
        self._compare_counters(cycle)
        if self._is_repeat(chain):
            self._assembler.fault = Cause.DAMAGED
            self._locked = self._regular = self._in_repeat = True
            buffer.at += PACKET_BYTES
            return None
        if not self._counter_holds(chain, known, bool(cycle)):
            return self._reject(chain)
        if self._counter is None:
            self._begin(chain)
        self._take(chain[0], self._step(chain[0]))
        if recurs:
            self._transitions[address(chain[0])] = transition(*chain[:2])
            self._order_is_regular = False
        self._locked, self._regular, self._row_is_regular = True, not recurs, False
        if known and self._step(chain[1]) == 1:
            self._next_row()
        return None

    def _overlaps_same_header(self) -> bool:
        """Whether the same header began a moment ago. Either may then be samples, or a repeat."""
        buffer = self._buffer
        return (
            buffer.position < self._lost_at + PACKET_BYTES
            and buffer.peek(0, HEADER_BYTES) == self._lost_header
        )

    def _transition_recurs(self, chain: Sequence[int]) -> bool:
        if len(chain) < 2 or self._buffer.position < self._shuffled_until:
            return False
        buffer, (header, following) = self._buffer, chain[:2]
        if address(header) in self._transitions:
            return checks.recurs(buffer, header, following, 1)
        # A chip's first transition may look past a fault in the next rows, as it contradicts nothing.
        return checks.recurs(buffer, header, following, 3) or checks.recurs_after_loss(
            buffer, header, following
        )

    def _is_complete(self, chain: Sequence[int]) -> bool:
        """Whether a packet without a transition is whole all the same."""
        buffer = self._buffer
        if not chain:
            return False
        if buffer.ends_within(1):
            usual = self._transitions.get(address(chain[0]))
            expected = advanced(usual, chain[0]).to_bytes(HEADER_BYTES) if usual else bytes([MARKER >> 4])
            rest = buffer.peek(PACKET_BYTES, len(expected))
            return (self._locked or not buffer.position) and expected.startswith(rest)
        if len(chain) < 2 or distance(*chain[:2]) > 1:
            return False
        self._budget.charge(Cost.CONFIRMATION * len(chain))
        heard = self._assembler.heard if self._step(chain[0]) == 0 else []
        packets = checks.confirmed_by_whole_rows(buffer, chain, heard, self._assembler.members)
        self._confirmed_until = buffer.position + packets * PACKET_BYTES
        return packets > 0

    def _compare_counters(self, cycle: Sequence[int]) -> None:
        chips = [address(header) for header in cycle]
        for index, chip in enumerate(chips):
            twin = chips.index(chip)
            if twin < index and self._buffer.payload(twin) != self._buffer.payload(index):
                self._assembler.found_duplicate(chip)
        offsets = counter_offsets(cycle, self._offsets, self._wanted, self._counter)
        self._budget.charge(Cost.CHIP * len(cycle) ** 2 * any(offsets.values()))
        for chip, offset in offsets.items():
            self._order_is_regular &= offset == self._offsets[chip]
            self._offsets[chip] = offset
            if offset and chips.count(chip) == 1:
                self._assembler.found_out_of_step(chip, [other for other in offsets if not offsets[other]])

    def _is_repeat(self, chain: Sequence[int]) -> bool:
        """A counter that falls back shows bytes that came twice, or else the loss of nearly a whole wrap."""
        behind = -self._step(chain[0]) % COUNTER_WRAP
        if not 0 < behind <= LONGEST_REPEAT:
            return False
        if behind <= NEAR_ROWS:
            return True
        history = self._buffer.before(MEMORY_BYTES)
        self._budget.charge(len(history) // Cost.HISTORY_BYTES_PER_BYTE)
        return self._buffer.peek(0, PACKET_BYTES) in history

    def _counter_holds(self, chain: Sequence[int], known: bool, counted: bool) -> bool:
        """Whether the timeline may move to this packet's counter. `counted`: all chips' counters were compared."""
        step = self._step(chain[0])
        if self._counter is not None and step == 0:
            return True
        if not (known or counted or len(chain) == 1 or distance(*chain[:2]) <= 1):
            return False
        if self._counter is not None and step == 1:
            return True
        self._budget.charge(Cost.JUMP)
        false_headers = checks.false_headers(self._last_packet) if step > NEAR_ROWS else []
        if not self._locked and any(
            distance(imitation, chain[0]) <= NEAR_ROWS for imitation in false_headers
        ):
            return False
        plausible = (known and not false_headers) or self._counter is None
        needed = checks.UNPROVEN if plausible else checks.REGULAR
        if not counted and self._buffer.position and checks.regularity(chain) < needed:
            return False
        offsets = self._offsets
        counters = [header - offsets[address(header)] for header in chain] if any(offsets) else chain
        return self._counter is None or not checks.returns_to(self._counter, counters)

    def _begin(self, chain: Sequence[int]) -> None:
        self._counter = distance(self._offsets[address(chain[0])], chain[0])
        self._assembler.members = {address(header) for header in chain}
        self._assembler.skip(checks.rows_lost_at_start(self._buffer, chain), Cause.DAMAGED)
        self._assembler.fault = Cause.DAMAGED if self._buffer.position >= PACKET_BYTES else Cause.CUT

    def _step(self, header: int) -> int:
        """Rows from the open one to this header's."""
        if self._counter is None:
            return 0
        return (header - self._offsets[header >> 16 & MAX_CHIPS - 1] - self._counter) % COUNTER_WRAP

    def _take(self, header: int, step: int) -> None:
        buffer, assembler, chip = self._buffer, self._assembler, address(header)
        self._budget.charge(Cost.PACKET + Cost.GAP * (step > 1))
        if step:
            self._next_row()
            assembler.skip(step - 1, Cause.LOST)
            self._counter = distance(self._offsets[chip], header)
            assembler.fault = Cause.NONE if self._locked and step == 1 else Cause.DAMAGED
        self._last_packet, self._in_repeat = buffer.peek(0, PACKET_BYTES), False
        assembler.store(chip, self._last_packet[HEADER_BYTES:], not self._offsets[chip])
        buffer.at += PACKET_BYTES
        self.trusted_until = buffer.position

    def _next_row(self) -> None:
        order = tuple(self._assembler.heard)
        if not self._assembler.fault:
            distinct = len(set(order)) == len(order)
            if order != self._order and sorted(order) == sorted(self._order) and distinct:
                self._shuffled_until = self._buffer.position + bulk.SHUFFLE_ROWS * len(order) * PACKET_BYTES
                self._transitions.clear()
                self._row_is_regular = False
            self._order, self._order_is_regular = order, self._row_is_regular and distinct and bool(order)
        self._budget.charge(Cost.ROW)
        self._assembler.close()
        self._counter = distance(-1, self._counter or 0)
        self._row_is_regular = True

    def _reject(self, chain: Sequence[int]) -> None:
        buffer = self._buffer
        if self._locked:
            self._lost_at, self._lost_header = buffer.position, buffer.peek(0, HEADER_BYTES)
        if chain and not buffer.position:
            self._last_packet = buffer.peek(0, PACKET_BYTES)
        aligned = (buffer.position - self._lost_at) % PACKET_BYTES == 0
        if aligned and len(chain) > 1 and self._counter is not None and self._step(chain[0]) == 0:
            self._assembler.note_untrusted(address(chain[0]), buffer.payload())
        self._assembler.fault = Cause.DAMAGED
        self._locked = self._regular = False
        self._confirmed_until = 0
        buffer.at += 1
        if skipped := self._budget.bytes_to_skip(buffer.position):
            self._skip_until = buffer.position + skipped
            self._assembler.found_too_much_damage()

    def _skip_unaffordable(self) -> bool:
        """Skip the bytes that the budget has no time for. True if more of them are still to come."""
        buffer = self._buffer
        buffer.at += min(max(self._skip_until - buffer.position, 0), buffer.left)
        return buffer.left < PACKET_BYTES
