"""Rows from a bridge that speaks our link protocol, through resets, pulled cables and sleep.

A chip's rows are accepted only while its registers are known. Any doubt makes it a suspect: its rows are a
gap until its registers have been read, restored and checked again after a sync.
"""

import logging
import math
import random
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from biosoc_host.driver.bank import Bank, ChipError, Write, read_images
from biosoc_host.driver.bridge import Arrival, Bridge, NoReplyError
from biosoc_host.driver.transitions import transition
from biosoc_host.driver.triggers import TriggerSettings
from biosoc_host.engine.events import Triggers
from biosoc_host.engine.offsets import OffsetControl, Place
from biosoc_host.engine.source import LONGEST_READ, RETRY_SECONDS, SILENCE_SECONDS, UNPLUGGED, Source
from biosoc_host.engine.states import State, StateMachine
from biosoc_host.engine.timeline import settling_rows
from biosoc_host.errors import DeviceError
from biosoc_host.model import Block, Setup
from firmware_protocol import blocks
from firmware_protocol.dataport import CHANNELS, PACKET_BYTES
from firmware_protocol.messages import RECORD_BYTES, Kind
from firmware_protocol.quantities import format_indices
from firmware_protocol.stamped import StampedDecoder

log = logging.getLogger(__name__)

POWER_LOST = "bridge lost power; the length is an estimate from the host clock"
_RESTORE_SECONDS = 1.0
"""Between attempts to restore a chip that did not answer."""
_CLOCK_ERROR, _CLOCK_DRIFT = 0.25, 0.02
"""Seconds, and seconds per second, by which a bridge that kept counting may differ from the fitted clock."""
_LONGEST_COMMAND = 10.0
_PING_SECONDS = 0.25, 0.025
"""On average between two pings: as a rule, and while the fitted clock has few points."""
_FIRST_FIT_SECONDS = 12.0
_PING_TIMEOUT = 0.01


class LinkSource(Source):
    """Starts the bridge's stream. `bank` reaches the registers of the chips in `setup`."""

    def __init__(
        self,
        bridge: Bridge,
        bank: Bank,
        setup: Setup,
        triggers: TriggerSettings,
        reconnect_timeout: float,
        machine: StateMachine,
    ) -> None:
        self._bridge, self._bank, self._profile = bridge, bank, setup.profile
        self._period = int(bridge.hello.main_clock / setup.rate)
        formats = [
            setup.profile.read(setup.registers[chip], "data_format", channel)
            for chip in setup.chips
            for channel in range(CHANNELS)
        ]
        self._decoder = StampedDecoder(setup.chips, np.array(formats) == "unsigned")
        self.trigger_settings = triggers
        self._triggers = Triggers(
            setup.profile.constants["filter_delay_rows"], triggers, bridge.port.trigger_names
        )
        self._decoded: list[blocks.Block] = []
        self._origin = 0
        """The row of the bridge's frame 0."""
        self._suspects: set[int] = set()
        self._absent: set[int] = set()
        self._emptied: set[int] = set()
        """The suspects that were reset, which empties the RCs after their DACs."""
        self._retry_at = self._ping_at = -math.inf
        self._random = random.Random(0)
        self._unverified = True
        """Whether a reset could have gone unnoticed, as it does just before a sync."""
        self._latency = self._wanted_latency = 0.0
        self.offsets: OffsetControl | None = None
        """What follows and steps the DACs, if anything does."""
        self._peeked: list[Block] = []
        super().__init__(bridge.port, setup, self._start_bridge(setup), reconnect_timeout, machine)
        self.packets = []

    def peek(self, seconds: float) -> list[Block]:
        """At least so many seconds of the first rows, which `read` still returns. Fewer if they are slow to come."""
        rows = max(seconds * self.timeline.setup.rate, 2)
        deadline = self.port.clock() + float(rows / self.timeline.setup.rate) + SILENCE_SECONDS / 2
        self.set_latency(seconds / 2)
        while (
            self._decoder.row < rows
            and self.port.clock() < deadline
            and self.machine.state is State.STREAMING
        ):
            self._peeked += super().read(seconds)
        return [block for block in self._peeked if len(block.samples)]

    def read(self, timeout: float) -> list[Block]:
        blocks, self._peeked = self._peeked or super().read(timeout), []
        return [self.offsets.follow(block) for block in blocks] if self.offsets else blocks

    def write(self, writes: Sequence[Write]) -> None:
        """Change registers in mid-stream, and note from which row on they hold."""
        setup = self.timeline.after(writes)
        if self.machine.state is State.DISCONNECTED:
            raise DeviceError("the bridge is disconnected, so nothing was changed: try again when it is back")
        self._verify_registers()
        first_row = self._next_row()
        with self._suspected_on_failure({chip for chip, _, _ in writes}):
            self._bank.write(writes)
            self.timeline.change(setup, writes, first_row, self._next_row())
        # A self-clearing bit may be the chip's reset.
        self._unverified |= any(self._profile.triggers(address, value) for _, address, value in writes)

    def set_latency(self, seconds: float) -> None:
        self._wanted_latency = seconds

    def close(self) -> None:
        try:
            if self.machine.state is State.STREAMING:
                self._bridge.stop()
        except DeviceError as error:  # The next stream, or the next connection, stops it.
            log.info("the bridge could not be told to stop: %s", error)
        self._bridge.stream = 0

    def _start_bridge(self, setup: Setup) -> float:
        return self._bridge.start(self._period, chips=len(setup.chips)).time

    def _receive(self, timeout: float) -> None:
        self._maintain()
        self._bridge.poll(min(timeout, self._ping_if_due()))
        self.now()
        if self._paused:
            self._maintain()
        if arrivals := self._bridge.take():
            self._decode(arrivals)
        elif self._is_silent(self._bridge.read_up_to) and self._bridge.read_up_to >= self._retry_at:
            # A bridge that was reset by itself stays on the bus, but has forgotten the stream.
            self._paused |= self._bridge.ping(LONGEST_READ) is not None
            self._count_wait(self.now())
            self._retry_at = self.port.clock() + SILENCE_SECONDS

    def _ping_if_due(self) -> float:
        """Give the fitted clock a reading at a random moment. Returns the seconds until the next.

        Flushes come at fixed intervals, so they could all fall late in their rows, and shift markers by that.
        """
        if not self.port.realtime or self._paused or self.machine.state is not State.STREAMING:
            return math.inf
        if self.port.clock() >= self._ping_at:
            reply = self._bridge.ping(_PING_TIMEOUT)
            early = self._decoder.row * self.fit.line.slope < _FIRST_FIT_SECONDS
            self._ping_at = self.now() + self._random.uniform(0, 2 * _PING_SECONDS[early])
            if reply and reply.status.stream == self._bridge.stream != 0 and not self._paused:
                self._observe(self._origin + reply.status.frame, reply.time)
        return max(self._ping_at - self.port.clock(), 0)

    def _maintain(self) -> None:
        """Send the commands that are due. Those that get no answer are sent again later."""
        if self.machine.state is State.SILENT and not self._paused:
            return  # Each would keep the loop from its own commands for seconds.
        try:
            self._verify_registers()
            if self._paused and not self._kept_counting():
                self._resume()
            self._paused = False
            if self._latency != self._wanted_latency:
                self._bridge.set_flush(self._wanted_latency)
                self._latency = self._wanted_latency
            in_doubt = self._suspects or self._decoder.out_of_step or self._absent
            if in_doubt and self._bridge.read_up_to >= self._retry_at:
                self._restore_chips()
            self._verify_registers()
            if self.offsets and self.offsets.to_write:
                self._write_dac_codes(self.offsets.to_write)
        except NoReplyError:
            self._awake = self.port.clock()  # That wait was no pause of the host.
            self._count_wait(self._awake, _LONGEST_COMMAND)
            self._retry_at = self.port.clock() + RETRY_SECONDS
            self._paused &= self.machine.state is not State.SILENT  # The next answer raises the doubt again.

    def _write_dac_codes(self, codes: dict[Place, int]) -> None:
        """Removes the codes that it writes. Those of a chip that is in doubt wait until it is back."""
        for chip in sorted({chip for chip, _ in codes} - self._suspects - self._absent):
            old = self.timeline.latest.registers[chip]
            new, places = bytearray(old), [place for place in codes if place[0] == chip]
            for place in places:
                self._profile.fields["dac_value"].write(new, codes[place], place[1])
            try:
                if writes := transition(self._profile, chip, old, new):
                    self.write(writes)
            except ChipError as error:  # The chip is a suspect now.
                self._log_once([f"a DAC of chip {chip} could not be stepped yet: {error}"])
                continue
            for place in places:
                del codes[place]

    def _take_blocks(self) -> list[Block]:
        decoded, self._decoded = self._decoded, []
        return [block for rows in decoded for block in self.timeline.describe(rows)]

    def _decode(self, arrivals: Sequence[Arrival]) -> None:
        batch: list[Arrival] = []
        for arrival in arrivals:
            if arrival.kind == Kind.TRIGGER:
                self.events.extend(self._triggers.parse(arrival))
                continue
            if arrival.after_loss:
                self._decode_batch(batch)
                batch = []
            batch.append(arrival)
            self._hear(self._origin + arrival.status.frame, arrival.time)
            self.events.extend(self._triggers.check(arrival))
        self._decode_batch(batch)
        self._log_once(self._decoder.diagnoses)
        absent = self._decoder.absent
        if gone := absent - self._absent:
            log.warning("chip %s has fallen silent", format_indices(gone))
        self._absent = absent

    def _decode_batch(self, batch: Sequence[Arrival]) -> None:
        if not batch:
            return
        frames = [(arrival.status, arrival.body) for arrival in batch]
        self._decoded += self._decoder.feed(frames, batch[0].after_loss)
        self.fifo_peak = batch[-1].status.high_water / max(self._bridge.hello.fifo_bytes, 1)
        if self.packets is not None:
            records = np.frombuffer(b"".join(arrival.body for arrival in batch), np.uint8)
            self.packets.append(records.reshape(-1, RECORD_BYTES)[:, -PACKET_BYTES:].tobytes())

    def _decode_rest(self) -> None:
        if self._unverified:
            self._suspect(self._decoder.chips)
        self._decode(self._bridge.take())

    def _next_row(self) -> int:
        """The first row that has not begun yet."""
        status = self._bridge.status()
        counted = self._origin + status.frame + 1 if status.stream == self._bridge.stream != 0 else 0
        return max(counted, self._decoder.row)

    def _suspect(self, chips: Iterable[int]) -> None:
        for chip in set(chips) & set(self._decoder.chips):
            self._decoder.exclude(chip)
            self._suspects.add(chip)

    @contextmanager
    def _suspected_on_failure(self, chips: Iterable[int]) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._suspect(chips)
            raise

    def _verify_registers(self) -> None:
        """A reset shows in a chip's counter, unless a sync follows at once. Then only the registers show it."""
        if not self._unverified:
            return
        after_reset, self._unverified = self._profile.reset_registers(), False
        with self._suspected_on_failure(self._decoder.chips):
            for chip in set(self._decoder.chips) - self._suspects:
                expected = self.timeline.latest.registers[chip]
                addresses = self._profile.differences(expected, after_reset)
                found = bytearray(expected)
                try:
                    values = self._bank.read([(chip, address) for address in addresses])
                except ChipError:
                    self._suspect([chip])
                    continue
                for address, value in zip(addresses, values, strict=True):
                    found[address] = value
                if self._profile.differences(expected, found):
                    self._suspect([chip])

    def _restore_chips(self) -> None:
        """Put back the registers of chips that lost them, and bring those chips into step."""
        self._suspect(self._decoder.out_of_step)
        if restored := self._restore_registers(self._suspects | self._absent) & self._suspects:
            self._unverified = True
            with self._suspected_on_failure(self._decoder.chips):
                row = self._origin + self._bridge.sync().sync
            self._readmit(restored, row)
            chips = format_indices(restored)
            log.warning("chip %s is back in step, with its settings, after row %d", chips, row)
        self._retry_at = self.port.clock() + (RETRY_SECONDS if restored else _RESTORE_SECONDS)

    def _readmit(self, chips: set[int], row: int) -> None:
        for chip in chips:
            recharge = self.offsets.rows_to_recharge(chip) if self.offsets and chip in self._emptied else 0
            self._decoder.readmit(chip, row + settling_rows(self.timeline.latest) + recharge)
        self._emptied -= chips
        self._suspects -= chips

    def _restore_registers(self, chips: set[int]) -> set[int]:
        """Returns the chips that hold the right registers afterwards. One that did not before is a suspect."""
        sound = set()
        for chip in sorted(chips):
            try:
                found = read_images(self._bank, [chip])[chip]
                if writes := transition(self._profile, chip, found, self.timeline.latest.registers[chip]):
                    log.warning("chip %d has lost its settings, as in a reset: restoring them", chip)
                    self._suspect([chip])
                    self._emptied.add(chip)
                    self._bank.write(writes)
                    row = self._next_row()
                    self.timeline.change(self.timeline.latest, writes, row, row)
                sound.add(chip)
            except ChipError as error:  # Its rows are a gap meanwhile.
                if chip in self._suspects:
                    self._log_once([f"the settings of chip {chip} cannot be restored yet: {error}"])
        return sound

    def _reconnect(self) -> None:
        try:
            self._bridge.reopen()
            self._resume()
        except NoReplyError as error:
            self._log_once([f"the bridge is attached, but not ready: {error}"])

    def _resume(self) -> None:
        """Go on after an outage, with the bridge's own count of rows if it kept that."""
        if self._bridge.greet()[0] != self._bridge.hello:
            raise DeviceError(
                "a bridge with other clocks or another FIFO has come back: start a new recording"
            )
        chips = set(self._decoder.chips)
        with self._suspected_on_failure(chips):
            if not (kept_counting := self._kept_counting()):
                self._bridge.stop()
            sound = self._restore_registers(chips)
            self._suspect(chips - sound)
            if kept_counting:
                self._decoded += self._decoder.skip_to(self._next_row(), UNPLUGGED)
            else:
                self._restart(sound)
        self._paused = False
        self._expect_data(self.port.clock())
        row = self._decoder.row
        log.warning("the bridge is back and its registers are verified; carrying on from row %d", row)

    def _kept_counting(self) -> bool:
        """Whether the bridge still counts our stream's frames, and never stopped."""
        asked = self.now()
        status = self._bridge.status()
        answered = self.now()
        counted = self.fit.time_at(self._origin + status.frame)
        tolerance = _CLOCK_ERROR + self.fit.line.slope + _CLOCK_DRIFT * (answered - self._heard)
        return (
            status.stream == self._bridge.stream != 0 and asked - tolerance < counted < answered + tolerance
        )

    def _restart(self, sound: set[int]) -> None:
        started = self._start_bridge(self.timeline.latest)
        self._unverified = True
        self.now()
        self._origin = max(round(self.fit.row_at(started)), self._decoder.row + 1)
        self._decoded += self._decoder.skip_to(self._origin + settling_rows(self.timeline.latest), POWER_LOST)
        self._decoder.restart(self._origin)
        self._triggers.restart(self._origin)
        self.fit.restart(self._origin, started)
        self._readmit(sound, self._origin)
