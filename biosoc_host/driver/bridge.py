"""The host's end of the link: commands, their replies, and the frames of a stream."""

import logging
import random
import threading
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from biosoc_host.driver.bridge_transfers import RegisterPort
from biosoc_host.errors import DeviceError, InputError
from biosoc_host.transport.port import Port
from firmware_protocol import messages
from firmware_protocol.bus_clock import Sampling, divider_for, smallest_divider
from firmware_protocol.link import SEQUENCE_WRAP, Frame, FrameParser, encode_frame
from firmware_protocol.messages import Hello, Kind, Outcome, Source, Start, Status, StreamSettings, Transfer
from firmware_protocol.profile import Profile, default_profile
from firmware_protocol.rates import Clocks

log = logging.getLogger(__name__)

POLL_SECONDS = 0.01
"""The longest wait for bytes, and so the longest that a command waits to be sent."""
INBOX_BYTES = 64 << 20
"""The most memory that frames may take until `Bridge.take` fetches them: 9 s of a full bus."""
_FRAME_OVERHEAD = 700
"""Bytes of Python objects around each frame's body."""


class NoReplyError(DeviceError):
    """The bridge did not answer a command."""


class Arrival(NamedTuple):
    """A frame from the bridge."""

    kind: int
    status: Status
    body: memoryview
    time: float
    """When it reached the host, on the port's clock."""
    after_loss: bool
    """Whether frames were lost on the link just before it."""


class _Command:
    def __init__(self, kind: Kind, sequence: int, payload: bytes) -> None:
        self.kind, self.sequence = kind, sequence
        self.frame = encode_frame(kind, sequence, payload)
        self.sent: float | None = None
        self.reply: Arrival | None = None
        self.answered = threading.Event()


class Bridge:
    """Any thread may send commands while another takes the stream.

    There is no thread of its own. Whoever is waiting reads the port on behalf of all, so a command never
    depends on the stream's consumer, nor the stream on a command.
    """

    def __init__(
        self, port: Port, timeout: float = 1.0, retries: int = 3, profile: Profile | None = None
    ) -> None:
        self.port, self._profile = port, profile or default_profile()
        self._timeout, self._retries = timeout, retries
        self._using_port = threading.Lock()
        self._commanding = threading.Lock()
        self._parser = FrameParser(messages.MAX_BRIDGE_PAYLOAD)
        self._command: _Command | None = None
        # A crashed run may have left replies behind. They must not pass for ours.
        self._sequence = random.randrange(SEQUENCE_WRAP)
        self._next_frame: int | None = None
        self._lost_frames = self._closed = False
        self._inbox: deque[Arrival] = deque()
        self._inbox_bytes = 0
        self._flush_ms = 1
        self._last_bytes = self.read_up_to = port.clock()
        self.sampling = Sampling()
        """The bus clock's divider and the sampling edge of the latest stream."""
        self.stream = 0
        """The number of the stream that we started, or 0."""
        self.hello, status = self.greet()
        if needed := self._profile.wire.needs(self.hello.bus_clock):
            self.require(f"the profile's {needed[0]}")
        self._registers = RegisterPort(self._profile, self.hello, self._exchange)
        self._stream_number = status.stream or random.randrange(255)
        if status.stream:
            self.stop()

    @property
    def clocks(self) -> Clocks:
        """The chips' main clock, and the fastest bus clock that both bridge and profile allow."""
        divider = smallest_divider(self.hello, self._profile.wire.dataport)
        return Clocks(self.hello.main_clock, self.hello.bus_clock // divider)

    def greet(self) -> tuple[Hello, Status]:
        """Ask who is there. A stream of ours that outlived a disconnection gets the flush interval again."""
        reply = self.request(Kind.HELLO)
        self.version = reply.status.major, reply.status.minor
        self._send_flush()
        return Hello.parse(reply.body), reply.status

    def status(self) -> Status:
        return self.request(Kind.STATUS).status

    def start(
        self, period: int, source: Source = Source.CHIPS, chips: int = 0, sampling: Sampling | None = None
    ) -> Arrival:
        """Begin a stream of frames that last `period` cycles of the main clock. Returns the reply.

        `chips` is how many send, or how many the ramp stands in for. The bus gets the slowest clock that
        carries them with room to spare, or with 0 its fastest, and is sampled on the profile's edge.
        `sampling` overrides both.
        """
        self._stream_number = self._stream_number % 255 + 1
        start = messages.START.pack(*Start(self._stream_number, source, chips, period))
        if sampling not in (None, Sampling()):
            self.require("another bus clock or edge")
        if self.version < (1, 1):
            return self.request(Kind.START, start)
        port = self._profile.wire.dataport
        self.sampling = sampling or Sampling(divider_for(self.hello, port, period, chips), port.falling_edge)
        settings = StreamSettings(self._flush_ms, *self.sampling, port.lsb_first, port.delay)
        return self.request(Kind.STREAM, start + bytes(settings))

    def set_flush(self, seconds: float) -> None:
        """Let data wait up to `seconds`, in the bridge and the port, so that the host wakes less often.

        It is rounded down to 1 to 255 ms, and holds for later streams and after a reconnection too. Replies
        never wait. A bridge of version 1.0 goes on sending every millisecond.
        """
        if not seconds >= 0:
            raise InputError(f"data cannot wait {seconds} s: give a time of 0 or more")
        self._flush_ms = max(int(min(seconds * 1000 + 1e-6, messages.MAX_FLUSH_MILLISECONDS)), 1)
        self._send_flush()

    def _send_flush(self) -> None:
        self.port.set_latency(self._flush_ms / 1000 if self.version >= (1, 1) else messages.FLUSH_SECONDS)
        if self.stream and self.version >= (1, 1):
            self.request(Kind.FLUSH, bytes([self._flush_ms]))

    def require(self, feature: str) -> None:
        """Raise `DeviceError` unless the bridge speaks version 1.1. `feature` says what needs it."""
        if self.version < (1, 1):
            raise DeviceError(
                f"{feature} needs link protocol 1.1, and the bridge at {self.port.name} speaks 1.0: "
                "build and load the gateware of this release"
            )

    def stop(self) -> Status:
        self.stream = 0
        self.take()
        return self.request(Kind.STOP).status

    def sync(self) -> Status:
        """Restart all chips' counters together, without moving the stream's frame count."""
        return self.request(Kind.SYNC).status

    def transfer(self, transfers: Sequence[Transfer]) -> list[Outcome]:
        """Run register transfers in order, in as few commands as possible."""
        return self._registers.run(transfers)

    def _exchange(self, kind: Kind, payload: bytes, seconds: float) -> memoryview:
        return self.request(kind, payload, seconds).body

    def request(self, kind: Kind, payload: bytes = b"", seconds: float = 0.0) -> Arrival:
        """Send a command that takes the bridge `seconds`, and return its reply. Every command can be repeated."""
        with self._commanding:
            for _ in range(1 + self._retries):
                self._sequence = (self._sequence + 1) % SEQUENCE_WRAP
                reply = self._await(_Command(kind, self._sequence, payload), seconds + self._timeout)
                if reply and reply.kind == Kind.REFUSED:
                    raise DeviceError(f"the bridge refused the command {kind.name}: check its gateware")
                if reply:
                    return reply
        raise NoReplyError(
            f"the bridge at {self.port.name} did not answer {kind.name} in {1 + self._retries} tries of "
            f"{self._timeout:g} s: check that the FPGA is powered and has our gateware, or use --listen for a "
            f"board that only forwards dataport bytes"
        )

    def _await(self, command: _Command, seconds: float) -> Arrival | None:
        self._command = command
        try:
            # A reply can stand behind seconds of buffered data, so time counts as far as we have read.
            while not command.reply and (command.sent is None or self.read_up_to < command.sent + seconds):
                if not self._try_to_read():
                    command.answered.wait(POLL_SECONDS / 5)
        finally:
            self._command = None
        return command.reply

    def poll(self, timeout: float = POLL_SECONDS) -> None:
        """Wait up to `timeout` seconds for bytes, or until `Port.wake`. Returns at once if frames wait."""
        if not self._inbox and not self._try_to_read(timeout):
            with self._using_port:
                return

    def take(self) -> list[Arrival]:
        """The stream's DATA and TRIGGER frames that have arrived."""
        self._inbox_bytes = 0
        return [self._inbox.popleft() for _ in range(len(self._inbox))]

    def reopen(self) -> None:
        """Try once to reach the bridge again after a `DisconnectedError`."""
        with self._using_port:
            self.port.reopen()
            self._parser = FrameParser(messages.MAX_BRIDGE_PAYLOAD)

    def stimulate(self, stimulus: Mapping[str, Any]) -> None:
        """`Port.stimulate`, while no other thread reads the port."""
        with self._using_port:
            self.port.stimulate(stimulus)

    def close(self) -> None:
        with self._using_port:
            self._closed = True
            self.port.close()

    def _try_to_read(self, timeout: float = POLL_SECONDS) -> bool:
        if self._closed:
            raise DeviceError(f"{self.port.name} is closed: connect again")
        if not self._using_port.acquire(blocking=False):
            return False
        try:
            if (command := self._command) and command.sent is None:
                self.port.write(command.frame)
                command.sent = self.port.clock()
            data = self.port.read(timeout)
            self.read_up_to = self.port.arrival()
            for frame in self._parse(data):
                self._dispatch(frame)
        finally:
            self._using_port.release()
        return True

    def _parse(self, data: bytes) -> list[Frame]:
        if data:
            self._last_bytes = self.read_up_to
            return self._parser.feed(data)
        # Outside a stream nothing follows a frame that was cut short, and it could hide a reply for ever.
        quiet = self.read_up_to - self._last_bytes > messages.COMMAND_GAP_SECONDS
        return self._parser.flush() if quiet and not self.stream else []

    def _dispatch(self, frame: Frame) -> None:
        status, body = Status.split(frame.payload)
        step = 0 if self._next_frame is None else (frame.sequence - self._next_frame) % SEQUENCE_WRAP
        self._lost_frames |= step != 0
        self._next_frame = frame.sequence + 1
        arrival = Arrival(frame.kind, status, body, self.read_up_to, self._lost_frames)
        if frame.kind in (Kind.DATA, Kind.TRIGGER):
            if self.stream and status.stream == self.stream:
                self._keep(arrival)
            return
        command = self._command
        if (
            command
            and status.answers == command.sequence
            and frame.kind in (command.kind | messages.REPLY, Kind.REFUSED)
        ):
            if frame.kind ^ messages.REPLY in (Kind.START, Kind.STREAM):
                self.stream, self._lost_frames = status.stream, False
                self.take()
            command.reply = arrival
            command.answered.set()

    def _keep(self, arrival: Arrival) -> None:
        """A frame that finds the inbox full is lost as on the link, so it becomes a gap of exact length."""
        if self._inbox_bytes < INBOX_BYTES:
            self._inbox_bytes += len(arrival.body) + _FRAME_OVERHEAD
            self._inbox.append(arrival)
            self._lost_frames &= arrival.kind != Kind.DATA
        elif not self._lost_frames:
            self._lost_frames = True
            log.warning("the host fell %d MiB behind the stream, and is dropping data", INBOX_BYTES >> 20)
