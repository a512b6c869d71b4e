"""The messages of the samples WebSocket, both ways round. docs/reference/api.md describes them."""

import json
import struct
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosoc_host.model import Block, Channel, Event, OffsetStep, ScaleChange, Setup
from firmware_protocol.blocks import Gap
from firmware_protocol.profile import Profile

_LENGTH = struct.Struct("<I")


@dataclass(frozen=True, eq=False, kw_only=True)
class TimedBlock(Block):
    """A block from a daemon."""

    origin: float
    """When row 0 would have been, at this block's pace. Unlike `time`, it holds for any piece of the block."""

    @property
    def time(self) -> float:
        """The Unix time, on the daemon's machine, of the input that the first row shows."""
        return self.origin + self.row / self.sample_rate


def pack(header: dict[str, Any], *arrays: NDArray[Any]) -> bytes:
    """The header's length, the header, and the arrays in little-endian order."""
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 4)  # JavaScript can only view an array that is aligned
    data = (array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes() for array in arrays)
    return b"".join([_LENGTH.pack(len(text)), text, *data])


def unpack(message: bytes) -> tuple[dict[str, Any], memoryview]:
    """The header, and the bytes of the arrays."""
    end = _LENGTH.size + _LENGTH.unpack_from(message)[0]
    return json.loads(message[_LENGTH.size : end]), memoryview(message)[end:]


def encode_setup(setup: Setup) -> dict[str, Any]:
    """The text message that precedes the blocks taken with `setup`."""
    return {
        "type": "setup",
        "sample_rate": float(setup.rate),
        "rate": [setup.rate.numerator, setup.rate.denominator],
        "channels": [channel._asdict() for channel in setup.channels],
        "rescales": [change._asdict() for change in setup.rescales],
        "steps": [step._asdict() for step in setup.steps],
        "registers": {str(chip): values.hex() for chip, values in setup.registers.items()},
        "profile": setup.profile.text,
        "device": setup.device,
        "emulated": setup.emulated,
    }


def decode_setup(message: dict[str, Any]) -> Setup:
    """The reverse of `encode_setup`."""
    return Setup(
        rate=Fraction(*message["rate"]),
        channels=_tuples(Channel, message["channels"]),
        rescales=_tuples(ScaleChange, message["rescales"]),
        steps=_tuples(OffsetStep, message.get("steps", [])),
        registers={int(chip): bytes.fromhex(values) for chip, values in message["registers"].items()},
        profile=Profile.parse(message["profile"], stored=True),
        device=message["device"],
        emulated=message["emulated"],
    )


def encode_block(block: Block, time: float) -> bytes:
    """The binary message of a block whose first row shows the Unix time `time`."""
    header = {
        "type": "block",
        "row": block.row,
        "rows": len(block.samples),
        "time": time,
        "gaps": [gap._asdict() for gap in block.gaps],
        "events": [event._asdict() for event in block.events],
    }
    return pack(header, block.samples, block.dac)


def decode_block(message: bytes, setup: Setup) -> TimedBlock:
    """The reverse of `encode_block`."""
    header, data = unpack(message)
    shape = (header["rows"], len(setup.channels))
    cut = 4 * shape[0] * shape[1]
    return TimedBlock(
        row=header["row"],
        samples=np.frombuffer(data[:cut], "<i4").astype(np.int32).reshape(shape),
        dac=np.frombuffer(data[cut:], "<u2").astype(np.uint16).reshape(shape),
        gaps=_tuples(Gap, header["gaps"]),
        events=_tuples(Event, header["events"]),
        setup=setup,
        origin=header["time"] - header["row"] / float(setup.rate),
    )


def _tuples(kind: Any, objects: list[dict[str, Any]]) -> tuple[Any, ...]:
    """Named tuples from JSON objects, which a later daemon may give more fields."""
    return tuple(kind(*(item[name] for name in kind._fields)) for item in objects)
