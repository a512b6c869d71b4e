"""The host's end of the link: commands, their replies, and the frames of a stream."""

import logging
import random
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from biosoc_host.driver.bridge_transfers import RegisterPort
from biosoc_host.errors import DeviceError, InputError
from biosoc_host.transport.port import Port
from firmware_protocol import messages
from firmware_protocol.bus_clock import Sampling, divider_for, smallest_divider
from firmware_protocol.link import SEQUENCE_WRAP, Frame, FrameParser, encode_frame
from firmware_protocol.messages import (
    Hello,
    Kind,
    PacketSource,
    Start,
    Status,
    StreamSettings,
    Transfer,
    TransferOutcome,
)
from firmware_protocol.profile import Profile, default_profile
from firmware_protocol.rates import Clocks

log = logging.getLogger(__name__)

POLL_SECONDS = 0.01
"""The longest wait for bytes, unless the caller of `Bridge.poll` gives another."""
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


class Bridge:
    """A bridge at the other end of a `port`. It has no thread and no lock: one loop must own it.

    A command waits `timeout` seconds for its reply, and is repeated up to `retries` times. Stream frames that
    arrive meanwhile are kept for `take`. The `profile` describes the chips' wire.
    """

    def __init__(
        self, port: Port, timeout: float = 1.0, retries: int = 3, profile: Profile | None = None
    ) -> None:
        self.port, self._profile = port, profile or default_profile()
        self._timeout, self._retries = timeout, retries
        self._parser = FrameParser(messages.MAX_BRIDGE_PAYLOAD)
        # A crashed run may have left replies behind. They must not pass for ours.
        self._sequence = random.randrange(SEQUENCE_WRAP)
        self._next_frame: int | None = None
        self._lost_frames = self._closed = False
        self._inbox: list[Arrival] = []
        self._inbox_bytes = 0
        self._flush_ms = 1
        self._last_bytes = port.clock()
        self.read_up_to = self._last_bytes
        """Every byte that reached the host before this time, on the port's clock, has been read."""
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

    @property
    def sets_bus_clock(self) -> bool:
        """Whether `start` can choose the bus clock and the sampling edge."""
        return self.version >= (1, 1)

    def greet(self) -> tuple[Hello, Status]:
        """Ask who is there. A stream of ours that outlived a disconnection gets the flush interval again."""
        reply = self.request(Kind.HELLO)
        self.version = reply.status.major, reply.status.minor
        self._send_flush()
        return Hello.parse(reply.body), reply.status

    def status(self) -> Status:
        """Ask for the bridge's present state."""
        return self.request(Kind.STATUS).status

    def ping(self, seconds: float) -> Arrival | None:
        """Ask once for the status. None if no reply comes within `seconds`."""
        return self._try_request(Kind.STATUS, b"", seconds)

    def start(
        self,
        period: int,
        source: PacketSource = PacketSource.CHIPS,
        chips: int = 0,
        sampling: Sampling | None = None,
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
        sampling = sampling or Sampling(divider_for(self.hello, port, period, chips), port.falling_edge)
        settings = StreamSettings(self._flush_ms, *sampling, port.lsb_first, port.delay)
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
        """End the stream and discard its frames. Returns its final counts."""
        self.stream = 0
        self.take()
        return self.request(Kind.STOP).status

    def sync(self) -> Status:
        """Restart all chips' counters together, without moving the stream's frame count."""
        return self.request(Kind.SYNC).status

    def transfer(self, transfers: Sequence[Transfer]) -> list[TransferOutcome]:
        """Run register transfers in order, in as few commands as possible."""
        return self._registers.run(transfers)

    def _exchange(self, kind: Kind, payload: bytes, seconds: float) -> memoryview:
        return self.request(kind, payload, seconds).body

    def request(self, kind: Kind, payload: bytes = b"", seconds: float = 0.0) -> Arrival:
        """Send a command that takes the bridge `seconds`, and return its reply. Every command can be repeated."""
        for _ in range(1 + self._retries):
            if reply := self._try_request(kind, payload, seconds + self._timeout):
                if reply.kind == Kind.REFUSED:
                    raise DeviceError(f"the bridge refused the command {kind.name}: check its gateware")
                return reply
        raise NoReplyError(
            f"the bridge at {self.port.name} did not answer {kind.name} in {1 + self._retries} tries of "
            f"{self._timeout:g} s: check that the FPGA is powered and has our gateware, or use --listen for a "
            f"board that only forwards dataport bytes"
        )

    def _try_request(self, kind: Kind, payload: bytes, seconds: float) -> Arrival | None:
        self._check_open()
        self._sequence = (self._sequence + 1) % SEQUENCE_WRAP
        self.port.write(encode_frame(kind, self._sequence, payload))
        deadline, reply = self.port.clock() + seconds, None
        # A reply can stand behind seconds of buffered data, so time counts as far as we have read.
        while not reply and self.read_up_to < deadline:
            for arrival in self._read(POLL_SECONDS):
                if arrival.status.answers == self._sequence and arrival.kind in (
                    kind | messages.REPLY,
                    Kind.REFUSED,
                ):
                    reply = arrival
                    if kind in (Kind.START, Kind.STREAM) and reply.kind != Kind.REFUSED:
                        self.stream, self._lost_frames = reply.status.stream, False
                        self.take()
        return reply

    def poll(self, timeout: float = POLL_SECONDS) -> None:
        """Wait up to `timeout` seconds for bytes, or until `Port.wake`. Returns at once if frames wait."""
        if not self._inbox:
            self._check_open()
            for late in self._read(timeout):
                log.debug("ignored a late reply to command %d", late.status.answers)

    def take(self) -> list[Arrival]:
        """The stream's DATA and TRIGGER frames that have arrived."""
        taken, self._inbox, self._inbox_bytes = self._inbox, [], 0
        return taken

    def reopen(self) -> None:
        """Try once to reach the bridge again after a `DisconnectedError`."""
        self.port.reopen()
        self._parser = FrameParser(messages.MAX_BRIDGE_PAYLOAD)

    def close(self) -> None:
        """Release the port. A stream is not stopped."""
        self._closed = True
        self.port.close()

    def _check_open(self) -> None:
        if self._closed:
            raise DeviceError(f"{self.port.name} is closed: connect again")

    def _read(self, timeout: float) -> Iterator[Arrival]:
        """Keeps the stream's frames, and yields the others at once, since a reply can begin a stream."""
        data = self.port.read(timeout)
        self.read_up_to = self.port.arrival()
        for frame in self._parse(data):
            status, body = Status.split(frame.payload)
            step = 0 if self._next_frame is None else (frame.sequence - self._next_frame) % SEQUENCE_WRAP
            self._lost_frames |= step != 0
            self._next_frame = frame.sequence + 1
            arrival = Arrival(frame.kind, status, body, self.read_up_to, self._lost_frames)
            if frame.kind not in (Kind.DATA, Kind.TRIGGER):
                yield arrival
            elif self.stream and status.stream == self.stream:
                self._keep(arrival)

    def _parse(self, data: bytes) -> list[Frame]:
        if data:
            self._last_bytes = self.read_up_to
            return self._parser.feed(data)
        # Outside a stream nothing follows a frame that was cut short, and it could hide a reply for ever.
        quiet = self.read_up_to - self._last_bytes > messages.COMMAND_GAP_SECONDS
        return self._parser.flush() if quiet and not self.stream else []

    def _keep(self, arrival: Arrival) -> None:
        """A frame that finds the inbox full is lost as on the link, so it becomes a gap of exact length."""
        if self._inbox_bytes < INBOX_BYTES:
            self._inbox_bytes += len(arrival.body) + _FRAME_OVERHEAD
            self._inbox.append(arrival)
            self._lost_frames &= arrival.kind != Kind.DATA
        elif not self._lost_frames:
            self._lost_frames = True
            log.warning("the host fell %d MiB behind the stream, and is dropping data", INBOX_BYTES >> 20)
