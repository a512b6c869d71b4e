"""Rows from a board that only forwards dataport bytes. Nothing is ever sent to it."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

from biosoc_host.captures.declared import DeclaredSettings
from biosoc_host.captures.forms import HEAD_BYTES, Unswapper, survey
from biosoc_host.engine.source import SILENCE_SECONDS, Source
from biosoc_host.engine.states import StateMachine
from biosoc_host.errors import DeviceError, InputError
from biosoc_host.model import Block
from biosoc_host.transport.port import Port
from firmware_protocol import Decoder, Gap, blocks
from firmware_protocol.dataport import COUNTER_WRAP
from firmware_protocol.quantities import format_indices
from firmware_protocol.rates import format_rate

log = logging.getLogger(__name__)

UNPLUGGED = "link disconnected; the length is an estimate from the host clock"
LONG_LOSS = "packets lost; the length is an estimate from the host clock"
SURVEY_SECONDS = 0.5
"""The chips that send within this time of the first byte get columns."""
_READ_SECONDS = 0.05
_STALE_SECONDS = 0.1
"""After an outage, the board's FIFO first gives up bytes of unknown age."""
_LONG_HOLE = 64
"""Rows. The length of a longer hole is checked against the host clock."""
_LATE_SECONDS = 0.5
_LATE_SECONDS_AFTER_OUTAGE = 0.1
"""Counters are believed if they agree this well with the host clock."""
_RATE_CHECK_SECONDS = 3.0
_RATE_TOLERANCE = 0.1


class ListenSource(Source):
    """Listens until the chips are known, and takes them to be set as `declared`."""

    def __init__(
        self, port: Port, declared: DeclaredSettings, reconnect_timeout: float, machine: StateMachine
    ) -> None:
        self._early, self._early_time = _first_bytes(port)
        try:
            found = survey(self._early, port.name)
        except InputError as error:
            raise DeviceError(f"{error}; a bridge with our link protocol needs no --listen") from None
        self.setup = declared.setup(found.chips, port.name, port.emulated)
        self._rate, self._known = float(self.setup.rate), set(found.chips)
        self._swapped = found.swapped
        self._begin_decoding()
        self._origin: int | None = 0
        """The stream's row for the decoder's row 0. Unknown just after an outage."""
        self._row = self._epoch = 0
        """The next row to deliver, and what the counters read, or would have read, in row 0."""
        self._first_heard: tuple[int, float] | None = None
        self._rate_is_wrong = self._rate_is_checked = False
        self._stale_until = -math.inf
        self._blocks: list[Block] = []
        started = self._early_time - found.rows / self._rate
        super().__init__(port, self.setup, started, reconnect_timeout, machine)

    def _begin_decoding(self) -> None:
        self._decoder = Decoder(self.setup.chips, self.setup.unsigned)
        self._unswapper = Unswapper() if self._swapped else None

    def set_latency(self, seconds: float) -> None:
        """The port stays quick, since only the times of arrival place the rows."""

    def close(self) -> None:
        """There is nothing to stop."""

    def _receive(self, timeout: float) -> None:
        if self._early:
            early, self._early = self._early, b""
            self._blocks += self._decode(early, self._early_time)
            return
        data = self.port.read(min(timeout, _READ_SECONDS))
        self.now()
        if self._paused:
            self._decode_rest()
            self._start_again()
        now = self.port.arrival()
        if data and self._stale_until == math.inf:
            self._stale_until = now + _STALE_SECONDS
        decoded = self._decode(data, now) if data and now > self._stale_until else []
        self._blocks += decoded
        if not decoded:
            self._is_silent(now)

    def _take_blocks(self) -> list[Block]:
        taken, self._blocks = self._blocks, []
        return taken

    def _decode(self, data: bytes, now: float) -> list[Block]:
        data = self._unswapper.feed(data) if self._unswapper else data
        if self.packets is not None:
            self.packets.append(data)
        if not (decoded := self._decoder.feed(data)):
            return []
        placed = list(self._place(decoded, now))
        self._check_rate(now)
        self._hear(self._row, now)
        self._log_once(self._decoder.diagnoses)
        if late := set(self._decoder.other_chips) - self._known:
            self._known |= late
            log.warning(
                "chip %s has begun to send, and is not stored: name it in --addresses", format_indices(late)
            )
        return placed

    def _place(self, decoded: list[blocks.Block], now: float) -> Iterator[Block]:
        """The blocks in the stream's rows. The counters give a hole's length only up to whole wraps."""
        cause, slack = LONG_LOSS, _LATE_SECONDS
        if self._origin is None:
            self._origin = self._row + (self._decoder.first_counter - self._epoch - self._row) % COUNTER_WRAP
            cause, slack = UNPLUGGED, _LATE_SECONDS_AFTER_OUTAGE
        ends = [self._row - self._origin, *(block.end for block in decoded)]
        holes = [index for index, block in enumerate(decoded) if block.row - ends[index] > _LONG_HOLE]
        suspect = 0 if cause == UNPLUGGED else max(holes, default=None)
        for index, block in enumerate(decoded):
            if index == suspect:
                shift = self._correction(self._origin + ends[-1], now, slack)
                if shift or cause == UNPLUGGED:
                    self._origin = max(self._origin + shift, self._row + 1 - block.row)
                    yield self._hole(self._origin + block.row, cause)
            for described in self.timeline.describe(block):
                gaps = tuple(gap._replace(row=gap.row + self._origin) for gap in described.gaps)
                yield replace(described, row=described.row + self._origin, gaps=gaps).split(self._row)[1]
            self._row = self._origin + block.end
        self._epoch = self._decoder.first_counter - self._origin

    def _correction(self, row: int, now: float, slack: float) -> int:
        """By how many rows the host clock moves the row that has just come."""
        late = 0 if self._rate_is_wrong else round(self.fit.row_at(now) - row)
        wraps = round(late / COUNTER_WRAP) * COUNTER_WRAP
        # If whole wraps do not explain it, the counters have started anew.
        return wraps if abs(late - wraps) <= slack * self._rate else late

    def _hole(self, end: int, cause: str) -> Block:
        gaps = tuple(Gap(self._row, end - self._row, chip, cause) for chip in self.setup.chips)
        self._row = end
        return replace(self.timeline.empty_block(end), gaps=gaps)

    def _check_rate(self, now: float) -> None:
        """Once, over the first seconds in which the rows come without a pause."""
        if self._first_heard is None or now - self._heard > _LATE_SECONDS:
            self._first_heard = self._row, now
        row, time = self._first_heard
        if not self._rate_is_checked and now - time >= _RATE_CHECK_SECONDS:
            measured = (self._row - row) / (now - time)
            self._rate_is_checked = True
            self._rate_is_wrong = abs(measured / self._rate - 1) > _RATE_TOLERANCE
            if self._rate_is_wrong:
                log.warning(
                    "rows come at about %s, not at the stated %s: check --rate",
                    format_rate(float(f"{measured:.2g}")),
                    format_rate(self._rate),
                )

    def _decode_rest(self) -> None:
        if self._origin is not None and (rest := self._decoder.flush()):
            self._blocks += self._place(rest, self._heard)

    def _reconnect(self) -> None:
        self.port.reopen()
        self._start_again()
        log.warning("the board is back; its settings cannot be checked, and are taken to be the same")

    def _start_again(self) -> None:
        self._begin_decoding()
        self._origin, self._first_heard, self._stale_until = None, None, math.inf
        self._paused = False
        self._expect_data(self.port.clock())


def _first_bytes(port: Port) -> tuple[bytes, float]:
    """What comes in the first moments, and when the last of it came."""
    head, arrival, deadline = bytearray(), 0.0, port.clock() + SILENCE_SECONDS
    while len(head) < HEAD_BYTES and port.clock() < deadline:
        if data := port.read(_READ_SECONDS):
            deadline = deadline if head else port.clock() + SURVEY_SECONDS
            head += data
            arrival = port.arrival()
    if not head:
        raise DeviceError(
            f"{port.name} sends nothing by itself: start the board, or leave out --listen if it has our bridge"
        )
    return bytes(head), arrival
