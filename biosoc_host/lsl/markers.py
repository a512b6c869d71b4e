"""Stores another program's LSL markers, as PsychoPy sends them, in a stream's recordings."""

import logging
import math
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from biosoc_host import clocks
from biosoc_host.device.stream import Stream
from biosoc_host.errors import BiosocError, InputError
from biosoc_host.lsl.outlets import require_lsl
from biosoc_host.model import MAX_EVENT_LABEL
from firmware_protocol.text import printable, shown

log = logging.getLogger(__name__)

_WAIT_SECONDS = 0.1
_CONNECT_SECONDS = 2.0
_FORGET_SECONDS = 2.0
"""After so long without an answer, a sender counts as gone."""
_CLOCK_SECONDS = 5.0
"""How long after connecting markers wait for the sender's clock. Its first measurement takes most of a second."""
_STAMP_SLACK = 1.0
_SAME_CLOCK_SECONDS = 0.02
"""Programs on one machine share a clock, so a correction as small as this is only an error of measurement."""


@contextmanager
def follow(stream: Stream, name: str) -> Iterator[Callable[[], str | None]]:
    """Mark `stream` with the samples of every LSL stream called `name`, whenever there is one.

    It returns once the senders that are there are connected. Yields a function that says how it has failed, if
    it has.
    """
    follower = _Follower(stream, name)
    follower.connect_first()
    thread = threading.Thread(target=follower.run, name="biosoc lsl markers", daemon=True)
    thread.start()
    try:
        yield lambda: follower.failure
    finally:
        follower.closing.set()
        thread.join()


def check_name(name: str) -> None:
    """Refuse a name that no LSL stream can be found by, and an installation without LSL."""
    if not name.strip() or len(name) > MAX_EVENT_LABEL or not name.isprintable() or {"'", '"'} <= set(name):
        raise InputError(
            f"{shown(name)} is no name of an LSL stream: give one line of up to {MAX_EVENT_LABEL} characters, "
            "with one kind of quotation mark at most"
        )
    require_lsl()


class _MarkerInlet:
    """One outlet, and the difference between its clock and ours.

    liblsl drops what an inlet holds when its sender goes, so markers wait here until that difference is known.
    """

    def __init__(self, info: Any) -> None:
        import pylsl
        from pylsl.util import TimeoutError as LslTimeoutError

        # A restarted sender is found again by name, which also works for one that has no source id.
        self._inlet = pylsl.StreamInlet(info, recover=False)
        with suppress(LslTimeoutError):  # It goes on connecting, and the sender may already be sending.
            self._inlet.open_stream(_CONNECT_SECONDS)
        self._same_host = info.hostname() == socket.gethostname()
        self._correction: float | None = None
        self._clock_deadline = time.monotonic() + _CLOCK_SECONDS
        self._waiting: list[tuple[str, float | None, float]] = []
        """Each marker's label, its stamp on the sender's clock, and its arrival on ours."""

    def measure_clock(self, timeout: float) -> None:
        """Take over the latest measurement, which liblsl makes in the background."""
        from pylsl.util import LostError
        from pylsl.util import TimeoutError as LslTimeoutError

        with suppress(LostError, LslTimeoutError):
            correction = self._inlet.time_correction(timeout)
            self._correction = (
                0.0 if self._same_host and abs(correction) < _SAME_CLOCK_SECONDS else correction
            )

    def pull(self, timeout: float) -> bool:
        """Fetch the markers that have come. False if the sender has gone."""
        import pylsl
        from pylsl.util import LostError

        self.measure_clock(0.0)
        while True:
            try:
                values, stamp = self._inlet.pull_sample(timeout)
            except LostError:
                return False
            except UnicodeDecodeError as error:  # pylsl drops the stamp of text that is not UTF-8.
                values, stamp = [error.object.decode("cp1252", "replace")], None
            if values is None:
                return True
            self._waiting.append((_label(values), stamp, pylsl.local_clock()))
            timeout = 0.0

    def take(self, last: bool) -> list[tuple[str, float, float]]:
        """Each marker's label, stamp and arrival on this machine's LSL clock. A stamp is NaN if it cannot be told.

        Unless it is the `last` time, they are held back until the sender's clock is known or its deadline has passed.
        """
        if (correction := self._correction) is None:
            if time.monotonic() < self._clock_deadline and not last:
                return []
            correction = 0.0 if self._same_host else math.nan
        taken, self._waiting = self._waiting, []
        return [
            (label, arrival if stamp is None else stamp + correction, arrival)
            for label, stamp, arrival in taken
        ]


class _Follower:
    def __init__(self, stream: Stream, name: str) -> None:
        check_name(name)
        import pylsl

        self.closing = threading.Event()
        self.failure: str | None = None
        self._stream, self._name = stream, name
        quote = '"' if "'" in name else "'"
        self._query = f"name={quote}{name}{quote}"
        self._resolver = pylsl.ContinuousResolver(pred=self._query, forget_after=_FORGET_SECONDS)
        self._senders: dict[str, _MarkerInlet] = {}
        self._ignored: set[str] = set()
        self._warned_of_stamps = False

    def connect_first(self) -> None:
        import pylsl

        self._connect(pylsl.resolve_bypred(self._query, timeout=1.0))
        for sender in self._senders.values():
            sender.measure_clock(_CONNECT_SECONDS)
        if not self._senders:
            log.warning("there is no LSL stream called %s yet: waiting for it", shown(self._name))

    def run(self) -> None:
        try:
            while not self.closing.is_set() and not self._stream.ended:
                self._connect(self._resolver.results())
                if not self._senders:
                    self.closing.wait(_WAIT_SECONDS / 5)
                self._take_markers(_WAIT_SECONDS / max(len(self._senders), 1))
            self._take_markers(0.0, last=True)
        except Exception as error:
            self.failure = f"markers from the LSL stream {shown(self._name)} are no longer stored: {error!r}"
            log.exception("%s", self.failure)

    def _connect(self, found: Sequence[Any]) -> None:
        from pylsl.util import LostError

        for info in found:
            if (uid := info.uid()) in self._senders or uid in self._ignored:
                continue
            if info.nominal_srate() or info.name().startswith(f"biosoc-{socket.gethostname()}"):
                self._ignored.add(uid)
                what = (
                    "has a sample rate, so it is no marker stream"
                    if info.nominal_srate()
                    else "is biosoc's own"
                )
                log.warning("the LSL stream %s %s: ignoring it", shown(self._name), what)
                continue
            try:
                self._senders[uid] = _MarkerInlet(info)
                log.info(
                    "storing the markers of the LSL stream %s from %s",
                    shown(self._name),
                    shown(info.hostname()),
                )
            except LostError:  # It has just gone.
                continue

    def _take_markers(self, timeout: float, last: bool = False) -> None:
        for uid, sender in list(self._senders.items()):
            gone = not sender.pull(timeout)
            for label, stamp, arrival in sender.take(last or gone):
                self._mark(label, stamp, arrival)
            if gone:
                del self._senders[uid]
                log.warning("the LSL stream %s has gone: waiting for it to return", shown(self._name))

    def _mark(self, label: str, stamp: float, arrival: float) -> None:
        import pylsl

        stream = self._stream
        offset = clocks.offset(pylsl.local_clock, stream.clock)
        if not stream.time_of(0) - _STAMP_SLACK <= (at := stamp + offset) <= stream.clock() + _STAMP_SLACK:
            at = arrival + offset
            if not self._warned_of_stamps:
                self._warned_of_stamps = True
                log.warning(
                    "the stamps of the LSL stream %s are %s, so its markers are placed by their arrival",
                    shown(self._name),
                    "on a clock that could not be measured"
                    if math.isnan(stamp)
                    else "not from pylsl.local_clock()",
                )
        try:
            stream.mark(label, at)
        except BiosocError as error:
            log.warning("the LSL marker %s is not stored: %s", shown(label), error)


def _label(values: Sequence[object]) -> str:
    """One line of text for a sample of any format. Nothing is refused, since its time would be lost with it."""
    words = [
        str(int(value))
        if isinstance(value, float) and math.isfinite(value) and value.is_integer()
        else str(value)
        for value in values
    ]
    return printable(" ".join(words)).strip()[:MAX_EVENT_LABEL] or "(empty)"
