"""A host written from docs/reference/link-protocol.md. It holds every frame that it sees to the rules there."""

import struct
from typing import NamedTuple

import numpy as np

from firmware_protocol import messages
from firmware_protocol.link import FrameParser, encode_frame
from firmware_protocol.messages import Hello, Kind, PacketSource, Status

RECORD = np.dtype([("stamp", ">u4"), ("header", ">u2"), ("counter", ">u2"), ("channels", ">i4", 10)])
TIMEOUT = 1.0
"""Simulated seconds."""


class Heard(NamedTuple):
    kind: int
    status: Status
    body: bytes
    time: float

    @property
    def records(self):
        return np.frombuffer(self.body if self.kind == Kind.DATA else b"", RECORD)


class LinkHost:
    def __init__(self, port):
        self.port = port
        self.heard = []
        """The frames since the reply to the latest START, that included."""
        self._parser = FrameParser(messages.MAX_BRIDGE_PAYLOAD)
        self._sequence = 0xFFF0
        self._next_frame = self._answers = self._stream = 0
        self.hello = Hello.parse(self.ask(Kind.HELLO).body)

    def command(self, kind, payload=b""):
        """The bytes of the next command, which `reply` will wait for."""
        self._sequence = (self._sequence + 1) % 2**16
        return encode_frame(kind, self._sequence, payload)

    def ask(self, kind, payload=b""):
        self.port.write(self.command(kind, payload))
        return self.reply()

    def reply(self):
        self.listen_until(lambda: self._answers == self._sequence)
        return self.replies()[-1]

    def replies(self):
        return [frame for frame in self.heard if frame.kind & messages.REPLY]

    def transfer(self, *transfers):
        reply = self.ask(Kind.CONFIG, messages.pack_all(messages.TRANSFER, transfers))
        return messages.unpack_all(messages.OUTCOME, reply.body)

    def shift(self, mode, *shifts):
        reply = self.ask(
            Kind.SHIFT, messages.SHIFT_MODE.pack(*mode) + b"".join(each.pack() for each in shifts)
        )
        return [bits for (bits,) in messages.RECEIVED.iter_unpack(reply.body)]

    def start(self, period, stream=1, ramp_chips=0, **settings):
        """With START, or with STREAM if there are `settings`."""
        start = messages.START.pack(
            stream, PacketSource.RAMP if ramp_chips else PacketSource.CHIPS, ramp_chips, period
        )
        if settings:
            return self.ask(Kind.STREAM, start + bytes(messages.StreamSettings(**settings)))
        return self.ask(Kind.START, start)

    def records(self):
        return np.frombuffer(self._bodies(Kind.DATA), RECORD)

    def triggers(self):
        entries = struct.iter_unpack(">BB6sHB", self._bodies(Kind.TRIGGER))
        return [
            messages.Trigger(int.from_bytes(frame), index, rose, fell, levels)
            for levels, fell, frame, index, rose in entries
        ]

    def _bodies(self, kind):
        return b"".join(frame.body for frame in self.heard if frame.kind == kind)

    def forgive_loss(self):
        """The next frame may have any sequence number."""
        self._next_frame = None

    def listen(self, seconds):
        end = self.port.clock() + seconds
        self.listen_until(lambda: self.port.clock() >= end)

    def listen_past(self, frame):
        """Until the bridge tells that all of `frame` has been sent or dropped."""
        self.listen_until(
            lambda: self.heard[-1].status.frame - 1 > frame and not self.heard[-1].status.waiting
        )

    def listen_until(self, done):
        deadline = self.port.clock() + TIMEOUT
        while not done():
            assert self.port.clock() < deadline, "the bridge did not do what was awaited"
            for frame in self._parser.feed(self.port.read(0.001)):
                self._take(frame)
            assert self._parser.skipped == 0

    def _take(self, frame):
        status, body = Status.split(frame.payload)
        heard = Heard(frame.kind, status, bytes(body), self.port.clock())
        assert self._next_frame in (frame.sequence, None)
        self._next_frame = (frame.sequence + 1) % 2**16
        if frame.kind ^ messages.REPLY in (Kind.START, Kind.STREAM):
            self.heard.clear()
        if frame.kind & messages.REPLY:
            self._answers, self._stream = status.answers, status.stream
        else:
            assert frame.kind in (Kind.DATA, Kind.TRIGGER)
            assert status.answers == self._answers
            assert status.stream == self._stream != 0
        assert status.sync <= status.frame
        assert status.waiting % messages.RECORD_BYTES == 0
        self.check_stamps(heard)
        self.heard.append(heard)

    def check_stamps(self, heard):
        stamps = heard.records["stamp"]
        assert (stamps <= heard.status.frame).all()
        assert (stamps - heard.records["counter"] <= heard.status.sync).all()
        settled = [old.status.frame - 1 for old in self.heard if old.status.stream and not old.status.waiting]
        assert (stamps >= max(settled, default=0)).all()
