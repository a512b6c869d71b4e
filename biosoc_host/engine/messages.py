"""What a device and its engine tell each other. All of it can be pickled.

The device sends commands. The engine answers with news, each addressed to the number of a command, a stream
or a recording. The last news to any number is an `Outcome`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from biosoc_host.driver.settings import Place
from biosoc_host.driver.triggers import TriggerSettings
from biosoc_host.engine.clock import Line
from biosoc_host.model import Block, Setup
from firmware_protocol.rates import Clocks

LOG = 0
"""The number to which log records are addressed."""


class Command(NamedTuple):
    """A method of `Engine` to call. `reply_to` is None if nobody waits for the outcome."""

    reply_to: int | None
    method: Callable[..., Any]
    arguments: tuple[Any, ...]


class PortFacts(NamedTuple):
    """What a `Port` says of itself."""

    name: str
    emulated: bool
    notes: tuple[str, ...]


class BridgeFacts(NamedTuple):
    """What a bridge says of itself, and the addresses of the chips that answer."""

    clocks: Clocks
    trigger_inputs: int
    reports_levels: bool
    """Whether it tells the levels and falling edges of its trigger inputs."""
    fifo_bytes: int
    chips: tuple[int, ...]


@dataclass(frozen=True)
class StreamPlan:
    """What a stream needs to know that no register holds."""

    chips: tuple[int, ...]
    """The addresses of the chips in use."""
    host: Mapping[Place, Mapping[str, Any]]
    """Each channel's label, kind and DC suppression."""
    metadata: Mapping[str, Any]
    calibrations: tuple[str, ...]
    triggers: TriggerSettings
    centred: bool = False
    """Whether DC suppression "auto" centres every channel before row 0, and not only those out of range."""

    def in_mode(self, mode: str) -> set[tuple[int, int]]:
        """The channels with this DC suppression."""
        return {
            (chip, channel or 0)
            for (chip, channel), host in self.host.items()
            if host.get("dc_suppression") == mode
        }


class Outcome(NamedTuple):
    """How a command, a stream or a recording ended."""

    value: Any = None
    error: BaseException | None = None


class Delivery(NamedTuple):
    """A block on its way to a file or a consumer."""

    since: int
    """Where the previous block ended."""
    block: Block
    packets: bytes = b""
    """The dataport bytes that came with it, if a recording wants them."""

    @property
    def size(self) -> int:
        """About how many bytes of memory it takes."""
        block = self.block
        return 6 * block.samples.size + len(self.packets) + 300 * (3 + len(block.gaps) + len(block.events))


class StreamStatus(NamedTuple):
    """How a stream is doing."""

    state: str
    """streaming, silent, disconnected, failed or stopped."""
    row: int
    gaps: int
    lost_rows: int
    fifo_peak: float
    """How full the bridge's FIFO has been, from 0 to 1."""
    line: Line
    """From rows to the device's clock."""


@dataclass(frozen=True)
class Progress:
    """How far a recording has come, or how it ended."""

    paths: tuple[Path, ...] = ()
    """The file, or its parts. Empty while it waits for its trigger."""
    rows: int = 0
    """The length in rows, gaps included."""
    seconds: float = 0.0
    """The length in seconds."""
    size: int = 0
    """In bytes."""
    gaps: int = 0
    """A span that several chips share counts once."""
    lost_rows: int = 0
    """Rows in which any chip is missing."""
    causes: dict[str, int] = field(default_factory=dict)
    """How many gaps each cause made."""
    seconds_left: float | None = None
    """How many more seconds the disk has room for. None if that is unknown."""
    flags: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The quality flags of the latest second, like "clipped", by label. Sound channels are left out."""
    clipped: dict[str, float] = field(default_factory=dict)
    """For how many seconds each channel has clipped, by label. Channels that never did are left out."""
    first_row: int = 0
    """The row of the stream that is the file's first."""
    end_reason: str | None = None
    """Why the recording ended. None while it runs."""


class LogEntry(NamedTuple):
    """A log record, as text."""

    logger: str
    level: int
    text: str


News = Outcome | Delivery | StreamStatus | Setup | Progress | LogEntry
Post = Callable[[int, News], None]
"""Sends news to a number. Any thread may call it, and it never waits."""
