"""What the headers that follow a packet say about it. A header is its first 32 bits, as an integer."""

from collections.abc import Collection, Sequence
from functools import cache
from itertools import groupby, islice, pairwise

from firmware_protocol.dataport import COUNTER_WRAP, MARKER, MAX_CHIPS, PACKET_BYTES
from firmware_protocol.resync.budget import Cost, WorkBudget
from firmware_protocol.resync.buffer import HEADER_BYTES, ByteBuffer, marker_offsets

IRREGULAR, UNPROVEN, REGULAR = range(3)
SCORED_TRANSITIONS = 3
NEAR_ROWS = 64
"""Counters this close are taken to belong together, where nothing better is known."""


def address(header: int) -> int:
    """The chip that a header names."""
    return header >> 16 & MAX_CHIPS - 1


def marked(header: int) -> bool:
    """Whether a word begins with the marker."""
    return header >> 20 == MARKER


def distance(earlier: int, later: int) -> int:
    """Rows from one counter or header to another, going forward."""
    return (later - earlier) % COUNTER_WRAP


def advanced(header: int, rows: int) -> int:
    """The same chip's header so many rows later."""
    return header >> 16 << 16 | (header + rows) % COUNTER_WRAP


def transition(header: int, following: int) -> int:
    """How one packet leads to the next: the next one's marker and address, and the step of the counter."""
    return advanced(following, -header)


def false_headers(packet: bytes) -> list[int]:
    """The samples of a packet that look like a header."""
    offsets = (
        offset for offset in marker_offsets(packet) if HEADER_BYTES <= offset <= len(packet) - HEADER_BYTES
    )
    return [int.from_bytes(packet[offset : offset + HEADER_BYTES]) for offset in offsets]


def regularity(chain: Sequence[int]) -> int:
    """Whether each chip's counter mostly counts up by one. Samples that imitate a header rarely do."""
    latest: dict[int, int] = {}
    balance = pairs = 0
    for header in chain:
        if (earlier := latest.get(header >> 16)) is not None:
            pairs += 1
            balance += 1 if distance(earlier, header) == 1 else -1
        latest[header >> 16] = header
    return UNPROVEN if not pairs else REGULAR if balance > 0 else IRREGULAR


def confirmed_by_whole_rows(
    buffer: ByteBuffer, chain: Sequence[int], heard: Sequence[int], members: set[int]
) -> int:
    """How many packets from here on have no packet missing after them, whatever the order on the bus.

    `heard` are the chips that came earlier in this row, and `members` those that have been sending.
    """
    rows: list[list[int]] = []
    for counter, headers in groupby(chain, lambda header: header % COUNTER_WRAP):
        if distance(chain[0], counter) != len(rows) or len(rows) > 3:
            break
        rows.append([address(header) for header in headers])
    here = len(rows[0])
    last = len(rows) - 1 if buffer.ends_within(sum(map(len, rows))) else None
    rows[0] += heard
    chips = [set(row) for row in rows]
    expected = members or set().union(*chips[:2])

    def whole(index: int, expected: set[int]) -> bool:
        if index >= len(rows) or len(chips[index]) < len(rows[index]):
            return False
        # Chips that are missing from the next row too have dropped out.
        dropped_out = index + 2 < len(rows) and chips[index] == chips[index + 1] <= expected
        return chips[index] >= expected or dropped_out

    if not whole(0, expected):
        return 0
    return here if last == 0 or whole(1, chips[0]) else here - 1


def recurs(buffer: ByteBuffer, header: int, following: int, reach: int) -> bool:
    """Whether the same two chips follow each other in the same way within the next `reach` rows."""
    return any(
        buffer.has_ahead(advanced(header, rows), advanced(following, rows)) for rows in range(1, reach + 1)
    )


def recurs_after_loss(buffer: ByteBuffer, header: int, following: int) -> bool:
    """Whether one of this chip's next packets has the same transition, and it recurs from there."""
    return distance(header, following) <= 1 and any(
        transition(later, after) == transition(header, following) and recurs(buffer, later, after, 1)
        for later, after in islice(buffer.pairs_ahead(header), SCORED_TRANSITIONS)
    )


def score(buffer: ByteBuffer, headers: Sequence[int]) -> int:
    """Points for each of the first few transitions that looks like a true one, up to the first that does not."""
    points = 0
    for header, following in pairwise(headers[: SCORED_TRANSITIONS + 1]):
        if not marked(following) or header == following:
            break
        if recurs(buffer, header, following, 2):
            points += 2
        elif distance(header, following) <= 1:
            points += 1
        else:
            break
    return points


def is_counter_word(buffer: ByteBuffer, counter: int | None) -> bool:
    """Whether the marker here is the counter of a header that began two bytes before."""
    word = int.from_bytes(buffer.peek(0, 2))
    if counter is None or distance(counter, word) > NEAR_ROWS:
        return False
    return bool(marker_offsets(buffer.before(2)) and marker_offsets(buffer.peek(PACKET_BYTES - 2, 2)))


def is_best_alignment(
    buffer: ByteBuffer, wanted: Collection[int], last_packet: bytes, counter: int | None, budget: WorkBudget
) -> bool:
    """Whether a packet starts here, and not at some other marker close by. In a tie, neither is accepted.

    `last_packet` is the latest packet that was trusted, and `counter` the one that the stream had reached.
    """

    def continues(offset: int) -> bool:
        header = int.from_bytes(buffer.peek(offset, HEADER_BYTES))
        return buffer.position + offset == 0 if counter is None else distance(counter, header) <= 1

    def points(offset: int) -> int:
        budget.charge(Cost.ALIGNMENT)
        found = score(buffer, buffer.next_headers(offset, SCORED_TRANSITIONS + 1))
        return 2 * SCORED_TRANSITIONS if found and continues(offset) else found

    @cache
    def rank(offset: int) -> tuple[int, ...]:
        budget.charge(Cost.RANKING)
        headers = list(filter(marked, buffer.headers_ahead(offset).tolist()))
        ours = any(address(header) in wanted for header in headers)
        # A signal that imitates the marker mostly stays in its channel.
        changes = (
            marker_offsets(buffer.peek(offset, PACKET_BYTES)) ^ marker_offsets(last_packet)
            if last_packet
            else ()
        )
        near = counter is not None and distance(counter, headers[0]) <= NEAR_ROWS
        return regularity(headers) > IRREGULAR, ours, -len(changes), near, continues(offset)

    # Where the true header is damaged, a false one has no alternative nearby. So look further for a new counter.
    nearby = marker_offsets(
        buffer.peek(0, (1 if continues(0) else SCORED_TRANSITIONS + 1) * PACKET_BYTES + 1)
    )
    alternatives = [at for at in sorted(nearby) if at % PACKET_BYTES and at + PACKET_BYTES < buffer.left]
    if not alternatives:
        return True
    best = points(0)
    return best > 0 and all(
        (theirs := points(at)) < best or (theirs == best and rank(at) < rank(0)) for at in alternatives
    )


def returns_to(counter: int, counters: Sequence[int]) -> bool:
    """Whether the stream soon goes on from `counter` after all, so that the first of `counters` is false."""
    steps = [(later - counter) % COUNTER_WRAP for later in counters]
    return min(steps) < steps[0] and any(
        steps[index] <= index + 1 and steps[index] <= steps[index + 1] <= steps[index] + 1 <= steps[0]
        for index in range(1, len(steps) - 1)
    )


def rows_lost_at_start(buffer: ByteBuffer, chain: Sequence[int]) -> int:
    """How many rows before the first trusted packet the stream began, if damage cost its first packets."""
    packets, rest = divmod(buffer.position, PACKET_BYTES)
    if not HEADER_BYTES <= buffer.position <= NEAR_ROWS * PACKET_BYTES:
        return 0
    first = int.from_bytes(buffer.before(buffer.position)[:HEADER_BYTES])
    if not rest and advanced(chain[0], 1) in chain:
        rows, index = divmod(-packets, chain.index(advanced(chain[0], 1)))
        expected = advanced(chain[index], rows)
        if (first ^ expected).bit_count() == 1:
            first = expected
    plausible = marked(first) and address(first) in map(address, chain)
    return distance(first, chain[0]) if plausible and distance(first, chain[0]) <= NEAR_ROWS else 0
