"""Rows from a bridge that speaks our link protocol, through resets and pulled cables."""

import logging
import math
import threading
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from biosoc_host.driver.bank import Bank, ChipError, Write, read_images
from biosoc_host.driver.bridge import Arrival, Bridge, NoReplyError
from biosoc_host.driver.transitions import transition
from biosoc_host.engine.events import Triggers
from biosoc_host.engine.source import RETRY_SECONDS, SILENCE_SECONDS, Feed
from biosoc_host.engine.timeline import settling_rows
from biosoc_host.errors import DeviceError, DisconnectedError
from biosoc_host.model import Block, Setup
from firmware_protocol import blocks
from firmware_protocol.dataport import CHANNELS, PACKET_BYTES
from firmware_protocol.messages import RECORD_BYTES, Kind, Status
from firmware_protocol.quantities import format_duration, format_indices
from firmware_protocol.stamped import StampedDecoder

log = logging.getLogger(__name__)

UNPLUGGED = "link disconnected"
POWER_LOST = "bridge lost power; the length is an estimate from the host clock"
_MEND_SECONDS = 1.0
"""Between attempts to bring back a chip that did not come back."""


class LinkSource(Feed):
    def __init__(self, bridge: Bridge, bank: Bank, setup: Setup, patience: float) -> None:
        """Starts the bridge. `patience` is how many seconds it may stay away or silent."""
        self._bridge, self._bank, self._profile = bridge, bank, setup.profile
        self._period = int(bridge.hello.main_clock / setup.rate)
        formats = [
            setup.profile.read(setup.registers[chip], "data_format", channel)
            for chip in setup.chips
            for channel in range(CHANNELS)
        ]
        self._decoder = StampedDecoder(setup.chips, np.array(formats) == "unsigned")
        self._triggers = Triggers(setup.profile.constants["filter_delay_rows"])
        self._deciding = threading.Lock()
        """Held while registers change, so that no row is described before we know how it was taken."""
        self._decoded: list[blocks.Block] = []
        self._origin = 0
        """The row of the bridge's frame 0."""
        self._suspects: set[int] = set()
        self._absent: set[int] = set()
        self._mend_after = -math.inf
        super().__init__(bridge.port, setup, bridge.start(self._period).time, patience)
        self._check_for_resets = True

    def read(self) -> list[Block]:
        try:
            if self.state == "disconnected":
                self._try_to_return()
            else:
                self._bridge.poll()
                with self._deciding:
                    self._advance()
        except DisconnectedError as error:
            self._lose_link(error)
        with self._deciding:
            decoded, self._decoded = self._decoded, []
            return [block for rows in decoded for block in self.timeline.describe(rows)]

    def _advance(self) -> None:
        try:
            if self._mend_is_due():
                self._mend()
            if self._check_for_resets:
                self._distrust(self._reset_chips())
                self._check_for_resets = False
        except NoReplyError:  # The silence is reported, and all of this is tried again.
            self._listened += SILENCE_SECONDS
        arrivals = self._bridge.take()
        self._decode(arrivals)
        if not arrivals and self._is_silent(self._bridge.read_up_to):
            self._probe()

    def _decode(self, arrivals: Sequence[Arrival]) -> None:
        batch: list[Arrival] = []
        for arrival in arrivals:
            if arrival.kind == Kind.TRIGGER:
                self.events.extend(self._triggers.parse(arrival))
                continue
            if arrival.after_loss:
                self._feed(batch)
                batch = []
            batch.append(arrival)
            self._hear(self._origin + arrival.status.frame, arrival.time)
            self.events.extend(self._triggers.check(arrival))
        self._feed(batch)
        self._tell(self._decoder.diagnoses)
        self._watch_chips()

    def _feed(self, batch: Sequence[Arrival]) -> None:
        if not batch:
            return
        self._decoded += self._decoder.feed(
            [(arrival.status, arrival.body) for arrival in batch], batch[0].after_loss
        )
        self.fifo_peak = batch[-1].status.high_water / max(self._bridge.hello.fifo_bytes, 1)
        if self.packets is not None:
            records = np.frombuffer(b"".join(arrival.body for arrival in batch), np.uint8).reshape(
                -1, RECORD_BYTES
            )
            self.packets.append(records[:, -PACKET_BYTES:].tobytes())

    def _watch_chips(self) -> None:
        absent = self._decoder.absent
        if gone := absent - self._absent:
            log.warning("chip %s has fallen silent", format_indices(gone))
        self._absent = absent

    def write(self, writes: Sequence[Write]) -> None:
        """Change registers in mid-stream, from any thread."""
        with self._deciding:
            setup = self.timeline.after(writes)
            first_row = self._row_now() + 1
            try:
                self._bank.write(writes)
                last_row = self._row_now() + 1
            except BaseException:
                # Nobody knows what these chips hold now. They count as lost until their registers are put back.
                self._distrust({chip for chip, _, _ in writes})
                raise
            self.timeline.change(setup, writes, first_row, last_row)

    def _row_now(self) -> int:
        return self._origin + self._bridge.status().frame

    def _distrust(self, chips: set[int]) -> None:
        for chip in chips & set(self._decoder.chips):
            self._decoder.exclude(chip)
            self._suspects.add(chip)

    def _reset_chips(self) -> set[int]:
        """A sync hides a reset that came just before it. One register that a reset would change gives it away."""
        expected, after_reset = self.timeline.latest.registers, self._profile.reset_registers()
        found = set()
        for chip in self._decoder.chips:
            telling = [
                address for address, value in enumerate(after_reset) if expected[chip][address] != value
            ]
            with suppress(ChipError):
                if telling and self._bank.read([(chip, telling[0])]) != [expected[chip][telling[0]]]:
                    found.add(chip)
        return found

    def _mend_is_due(self) -> bool:
        waited = self._bridge.read_up_to >= self._mend_after
        return waited and bool(self._suspects or self._decoder.astray or self._absent)

    def _mend(self) -> None:
        """Put back the registers of chips that lost them, and bring those chips into step."""
        self._distrust(self._decoder.astray)
        sound = self._restore(self._suspects | self._absent)
        if mended := sound & self._suspects:
            self._check_for_resets = True
            row = self._origin + self._bridge.sync().sync
            self._readmit(mended, row)
            log.warning(
                "chip %s is back in step, with its settings, after row %d", format_indices(mended), row
            )
        self._mend_after = self.port.clock() + (RETRY_SECONDS if mended else _MEND_SECONDS)

    def _readmit(self, chips: set[int], row: int) -> None:
        for chip in chips:
            self._decoder.readmit(chip, row + settling_rows(self.timeline.latest))
        self._suspects -= chips

    def _restore(self, chips: set[int]) -> set[int]:
        """Returns the chips that hold the right registers afterwards. One that did not before is suspect."""
        sound = set()
        for chip in sorted(chips):
            with suppress(ChipError):
                found = read_images(self._bank, [chip])[chip]
                if writes := transition(self._profile, chip, found, self.timeline.latest.registers[chip]):
                    log.warning("chip %d has lost its settings, as in a reset: restoring them", chip)
                    self._distrust({chip})
                    self._bank.write(writes)
                    row = max(self._row_now() if self._bridge.stream else 0, self._decoder.row)
                    self.timeline.change(self.timeline.latest, writes, row, row)
                sound.add(chip)
        return sound

    def _probe(self) -> None:
        """A bridge that was reset by itself stays on the bus, but has forgotten the stream."""
        if self._bridge.read_up_to >= self._mend_after:
            with suppress(NoReplyError):
                if self._bridge.status().stream != self._bridge.stream or not self._bridge.stream:
                    self._resume()
            self._mend_after = self.port.clock() + SILENCE_SECONDS

    def _lose_link(self, error: DisconnectedError) -> None:
        if self.state != "disconnected":
            with self._deciding:
                self._decode(self._bridge.take())
            self.state, self._lost = "disconnected", (self.port.clock(), error)
            if self._patience and self.port.can_reopen:
                limit = "" if math.isinf(self._patience) else f" for up to {format_duration(self._patience)}"
                log.warning(
                    "the bridge is disconnected after row %d, waiting%s: %s", self._decoder.row, limit, error
                )

    def _try_to_return(self) -> None:
        self._wait_to_retry()
        with suppress(NoReplyError), self._deciding:
            self._bridge.reopen()
            self._resume()

    def _resume(self) -> None:
        hello, status = self._bridge.greet()
        if hello != self._bridge.hello:
            raise DeviceError(
                "a bridge with other clocks or another FIFO has come back: start a new recording"
            )
        kept_count = self._is_ours(status)
        if not kept_count:
            self._bridge.stop()
        chips = set(self._decoder.chips)
        sound = self._restore(chips)
        self._distrust(chips - sound)
        if kept_count:
            self._decoded += self._decoder.skip_to(self._row_now() + 1, UNPLUGGED)
        else:
            self._start_anew(sound)
        self._expect_data(self.port.clock())
        log.warning(
            "the bridge is back and its registers are verified; carrying on from row %d", self._decoder.row
        )

    def _is_ours(self, status: Status) -> bool:
        """Whether it is still counting our stream's frames."""
        error = self.fit.time_at(self._origin + status.frame) - self.port.clock()
        plausible = abs(error) < 2 + 0.02 * (self.port.clock() - self._heard)
        return status.stream == self._bridge.stream != 0 and plausible

    def _start_anew(self, sound: set[int]) -> None:
        started = self._bridge.start(self._period).time
        self._origin = max(round(self.fit.row_at(started)), self._decoder.row + 1)
        self._decoded += self._decoder.skip_to(self._origin + settling_rows(self.timeline.latest), POWER_LOST)
        self._decoder.restart(self._origin)
        self._triggers.restart(self._origin)
        self.fit.restart(self._origin, started)
        self._readmit(sound, self._origin)
        self._check_for_resets = True

    def close(self) -> None:
        if self.state == "streaming":
            with suppress(DeviceError):
                self._bridge.stop()
        self._bridge.stream = 0
