"""Publishes a stream's samples and events on the Lab Streaming Layer. docs/guides/events.md describes the outlets."""

import hashlib
import logging
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosoc_host import clocks
from biosoc_host.device.stream import Stream
from biosoc_host.device.subscription import FELL_BEHIND, Subscription
from biosoc_host.engine.acquisition import FILE_LATENCY, LIVE_LATENCY
from biosoc_host.errors import BiosocError, MissingExtraError
from biosoc_host.extras import require
from biosoc_host.model import Block, Setup

log = logging.getLogger(__name__)

_INLET_BYTES = 64_000_000
"""What liblsl may hold for one inlet that does not read. Its default, six minutes, can be gigabytes."""
_LINGER_SECONDS = 0.3
"""An outlet discards what it has not yet sent, and cannot be asked whether it has."""
_TYPES = {"ecg": "ECG", "eeg": "EEG", "emg": "EMG", "eog": "EOG", "ep": "EEG", "misc": "Misc"}


def require_lsl() -> None:
    try:
        require("pylsl", "lsl")
    except (RuntimeError, OSError) as error:
        raise MissingExtraError(
            "pylsl cannot load the liblsl library, which its wheel carries only on some systems: "
            "install liblsl, and give its path in PYLSL_LIB"
        ) from error


@contextmanager
def publish(stream: Stream, suffix: str = "") -> Iterator[Callable[[], str | None]]:
    """Offer the stream as biosoc-HOST`suffix`, and its events beside it. No inlet can hold the stream up.

    Yields a function that says how the outlets have failed, if they have.
    """
    require_lsl()
    with stream.subscribe(latency=FILE_LATENCY) as queue:
        outlets = _Outlets(stream, f"biosoc-{socket.gethostname()}{suffix}")
        thread = threading.Thread(target=outlets.carry, args=[queue], name="biosoc lsl", daemon=True)
        thread.start()
        try:
            yield lambda: outlets.failure
        finally:
            queue.finish()
            thread.join()
            outlets.close()


class Stamps:
    """Evenly spaced times that follow the fitted clock.

    The fit moves a little with each new point. Taken as it is, every move would be a jump between two
    samples, so the spacing is steered towards it instead.
    """

    SETTLING_SECONDS = 0.5
    MOST_SLEW = 0.002
    MOST_ERROR = 0.02
    """Seconds. Beyond this, being right matters more than being even."""

    def __init__(self, rate: float) -> None:
        self._nominal = self._period = 1 / rate
        self._row, self._time = 0, -np.inf

    def at(self, row: float) -> float:
        return self._time + (row - self._row) * self._period

    def take(self, row: int, rows: int, fitted: float) -> NDArray[np.float64]:
        """The times of `rows` rows from `row` on, which the fit puts at `fitted`."""
        after_gap = (row - self._row) * self._nominal > self.SETTLING_SECONDS
        first = fitted if after_gap or abs(fitted - self.at(row)) > self.MOST_ERROR else self.at(row)
        slew = (fitted - first) / max(self.SETTLING_SECONDS, rows * self._nominal)
        self._period = self._nominal * (1 + min(max(slew, -self.MOST_SLEW), self.MOST_SLEW))
        self._row, self._time = row + rows, first + rows * self._period
        return first + np.arange(rows) * self._period


class _Outlets:
    def __init__(self, stream: Stream, name: str) -> None:
        import pylsl

        setup = stream.setup
        rate, columns = float(setup.rate), len(setup.channels)
        # An inlet resumes from any outlet with the same source id, so only the same columns may share one.
        identity = repr((setup.device, setup.rate, [channel[:4] for channel in setup.channels]))
        source = f"{name}-{hashlib.sha256(identity.encode()).hexdigest()[:12]}"
        types = {_TYPES[channel.kind] for channel in setup.channels}
        samples = pylsl.StreamInfo(
            name, types.pop() if len(types) == 1 else "ExG", columns, rate, "float32", source
        )
        markers = pylsl.StreamInfo(f"{name}-markers", "Markers", 1, 0, "string", f"{source}-markers")
        _describe(samples.desc(), setup)
        seconds = min(max(int(_INLET_BYTES / (4 * columns + 64) / rate), 1), 360)
        try:
            self._outlets = [pylsl.StreamOutlet(samples, max_buffered=seconds), pylsl.StreamOutlet(markers)]
        except RuntimeError:
            raise BiosocError(
                "liblsl could not open an outlet: check its lsl_api.cfg, and the firewall"
            ) from None
        self._stream, self._latency = stream, FILE_LATENCY
        self.failure: str | None = None
        self._offset = clocks.offset(stream.clock, pylsl.local_clock)
        self._stamps = Stamps(rate)
        log.info("publishing %s and %s-markers on LSL", name, name)

    def carry(self, queue: Subscription) -> None:
        try:
            with queue:
                for block in queue:
                    self._push(block)
                    self._adapt_latency(queue)
        except Exception as error:
            if error is not self._stream.error:  # The stream's owner reports that one.
                self.failure = f"the LSL outlets have failed: {error!r}"
                log.exception("%s", self.failure)

    def close(self) -> None:
        if any(outlet.have_consumers() for outlet in self._outlets):
            time.sleep(_LINGER_SECONDS)
        self._outlets.clear()  # pylsl closes an outlet with its last reference

    def _adapt_latency(self, queue: Subscription) -> None:
        """Outlets that nobody reads cost no more wake-ups than a file."""
        latency = LIVE_LATENCY if self._outlets[0].have_consumers() else FILE_LATENCY
        if latency != self._latency:
            self._latency = latency
            self._stream.set_latency(queue, latency)

    def _push(self, block: Block) -> None:
        samples, markers = self._outlets
        if missed := [gap.length for gap in block.gaps if gap.cause == FELL_BEHIND]:
            log.warning("the LSL outlet fell behind, and left out %d rows", missed[0])
        stamps = self._stamps.take(block.row, len(block.samples), self._fitted(block.row))
        if len(stamps):
            samples.push_chunk((block.volts() * 1e6).astype(np.float32), stamps.tolist())
        for event in block.events:
            near = abs(event.row - block.row) < Stamps.SETTLING_SECONDS * block.sample_rate
            markers.push_sample(
                [event.label], self._stamps.at(event.row) if near else self._fitted(event.row)
            )

    def _fitted(self, row: int) -> float:
        return self._stream.time_of(row) + self._offset


def _describe(description: Any, setup: Setup) -> None:
    """In the layout of XDF's channel metadata, which recorders and MNE read."""
    channels = description.append_child("channels")
    for label, chip, channel, kind, _ in setup.channels:
        facts = {
            "label": label,
            "unit": "microvolts",
            "type": _TYPES[kind],
            "chip": chip,
            "chip_channel": channel,
        }
        _append(channels, "channel", facts)
    _append(description, "acquisition", {"device": setup.device, "emulated": str(setup.emulated).lower()})
    # Otherwise an XDF importer would space the samples evenly, and so close up short gaps.
    _append(description, "synchronization", {"can_drop_samples": "true"})


def _append(parent: Any, name: str, facts: dict[str, Any]) -> None:
    child = parent.append_child(name)
    for key, value in facts.items():
        child.append_child_value(key, str(value))
