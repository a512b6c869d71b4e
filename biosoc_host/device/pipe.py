"""The messages between the host and its reader process."""

import json
import struct
from enum import IntEnum
from typing import IO, Any, NamedTuple

_HEADER = struct.Struct("<BddI")


class Topic(IntEnum):
    BYTES = 0
    """To or from the bridge."""
    CALL = 1
    """The name of a `Port` method and its arguments, as JSON. The first call opens the port."""
    RESULT = 2
    """What a call returned or raised, as JSON."""
    FAILURE = 3
    """What reading or writing raised, as JSON."""


class Message(NamedTuple):
    topic: int
    body: bytes
    time: float = 0.0
    """When the bytes came from the bridge."""
    longest_pause: float = 0.0

    @classmethod
    def of(cls, topic: Topic, value: object) -> "Message":
        return cls(topic, json.dumps(value).encode())

    @property
    def value(self) -> Any:
        return json.loads(self.body)

    def encode(self) -> bytes:
        return _HEADER.pack(self.topic, self.time, self.longest_pause, len(self.body)) + self.body


class Receiver:
    """Reads messages from an unbuffered pipe, in as few calls as it can."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe, self._pending = pipe, bytearray()
        self._piece = memoryview(bytearray(1 << 20))

    def receive(self) -> list[Message] | None:
        """Waits for bytes, and returns the messages that they complete. None when the other end has gone."""
        if not (size := self._pipe.readinto(self._piece)):  # type: ignore[attr-defined]
            return None
        self._pending += self._piece[:size]
        messages, start = [], 0
        while start + _HEADER.size <= len(self._pending):
            topic, time, pause, length = _HEADER.unpack_from(self._pending, start)
            if (end := start + _HEADER.size + length) > len(self._pending):
                break
            messages.append(Message(topic, bytes(self._pending[end - length : end]), time, pause))
            start = end
        del self._pending[:start]
        return messages


def send(pipe: IO[bytes], data: bytes) -> None:
    view = memoryview(data)
    while view:
        view = view[pipe.write(view) :]
