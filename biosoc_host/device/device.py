"""A bridge and its chips: settings, streams and recordings."""

import atexit
import weakref
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, Self

from biosoc_host.device.iteration import blocks_of
from biosoc_host.device.recorder import Progress, Recorder
from biosoc_host.device.session import Session
from biosoc_host.device.stream import Stream
from biosoc_host.driver.bank import BridgeBank, Images
from biosoc_host.driver.bridge import Bridge
from biosoc_host.driver.calibration import Calibration
from biosoc_host.driver.chipset import Chipset
from biosoc_host.driver.configuration import Configuration, checked_metadata
from biosoc_host.driver.planning import Plan
from biosoc_host.driver.settings import Values
from biosoc_host.engine.request import RecordingRequest, rows_in
from biosoc_host.engine.settling import settle
from biosoc_host.engine.timeline import powered_channels
from biosoc_host.errors import DeviceError, InputError, StreamingError
from biosoc_host.files import PathLike
from biosoc_host.model import Block, Event, Setup
from biosoc_host.storage.split import Split
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import format_indices, parse_duration
from firmware_protocol.rates import check_period, format_rate


class Device(Chipset):
    """Made by `connect`. Use it in a `with` block, or call `close`."""

    def __init__(
        self,
        bridge: Bridge,
        profile: Profile,
        addresses: Sequence[int] | None,
        retries: int,
        reconnect: float,
    ) -> None:
        self.bridge, self.port = bridge, bridge.port
        self.address, self.emulated, self.clocks = self.port.name, self.port.emulated, bridge.clocks
        bank = BridgeBank(bridge, profile, retries)
        self._present = bank.find_chips()
        if not self._present:
            raise DeviceError(
                f"no chip answers at {self.address}: check their power and wiring, and run `biosoc doctor`"
            )
        if absent := set(addresses or ()) - set(self._present):
            raise DeviceError(
                f"chip {format_indices(absent)} does not answer: the chips found are {format_indices(self._present)}"
            )
        self._session = Session(bridge, bank, reconnect)
        super().__init__(self._session, profile, addresses or self._present)
        self._changing = self._session.lock
        self._bystanders = Chipset(bank, profile, sorted(set(self._present) - set(self.chips)))
        self._metadata: Mapping[str, Any] = {}
        self._calibrations: dict[str, str] = {}
        self._recorders: list[Recorder] = []
        self._closed = False
        # Exit hooks run last first, and ours must end the recordings before weakref's drops their files.
        # The first finalizer registers that one.
        weakref.finalize(self, lambda: None)
        atexit.register(self.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End any recording and stream, and release the bridge. The chips keep their settings."""
        if not self._closed:
            self._closed = True
            atexit.unregister(self.close)
            with ExitStack() as cleanup:
                cleanup.callback(self.bridge.close)
                cleanup.callback(self._session.end)
                for recorder in self._recorders:
                    cleanup.push(recorder)

    @property
    def sample_rate(self) -> float:
        """In Hz, as the registers give it."""
        return float(self.clocks.main / self._period(self.snapshot()))

    @property
    def streaming(self) -> bool:
        """Whether a recording or a loop over the stream is under way."""
        return self._session.stream is not None

    def clock(self) -> float:
        """The time in seconds that `mark` takes: `time.perf_counter()`, or a free-running emulator's own."""
        return self.port.clock()

    def configure(
        self,
        preset: str | None = None,
        *,
        config: Configuration | PathLike | None = None,
        calibrations: Iterable[PathLike] = (),
        metadata: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        """Apply a preset, then a configuration file, then calibration files, then `settings`, each over the last.

        `settings` are `rate` and any setting of a chip or channel, and hold for all of them. `metadata` go
        into recordings. Whatever nothing names stays as it is. All is checked before anything is written.
        """
        configuration = Configuration.load(config)
        plan = Plan(self.profile, list(self.chips))
        plan.add_preset(configuration.preset if preset is None else preset)
        plan.add_configuration(configuration, self._present)
        loaded = [Calibration.load(path) for path in _several(calibrations)]
        for calibration in loaded:
            plan.add_values(
                calibration.settings_for(
                    self.chips, device=self.address, emulated=self.emulated, profile=self.profile
                )
            )
        plan.add(settings)
        merged = checked_metadata(
            {**self._metadata, **configuration.metadata, **checked_metadata(metadata or {})}
        )
        self.apply(plan.finish(self.clocks))
        self._metadata = merged
        self._calibrations |= {calibration.procedure: calibration.text for calibration in loaded}

    @contextmanager
    def preserved(self) -> Iterator[None]:
        metadata, calibrations = self._metadata, dict(self._calibrations)
        try:
            with super().preserved():
                yield
        finally:
            self._metadata, self._calibrations = metadata, calibrations

    def _check_host_change(self, host: Values) -> None:
        if self.streaming and any(not host[place].items() <= self._host[place].items() for place in host):
            raise StreamingError(
                'labels, kinds and dc_suppression "hold" cannot change while recording or streaming: stop first'
            )

    def stream(self, duration: float | str | None = None) -> Generator[Block, None, None]:
        """Blocks of `round(duration × rate)` rows in all, or without end. Leaving the loop ends the stream.

        A consumer that falls more than five seconds behind finds a gap that says so.
        """
        seconds = None if duration is None else parse_duration(duration)
        with self.joined() as stream, stream.subscribe() as queue:
            stream.run()
            yield from blocks_of(queue, rows_in(seconds, float(stream.setup.rate)))

    def record(self, path: PathLike, duration: float | str | None = None, **options: Any) -> Progress:
        """Record, and return when the file is closed. Takes the options of `start_recording`."""
        with self.start_recording(path, duration, **options) as recorder:
            return recorder.wait()

    def start_recording(
        self,
        path: PathLike,
        duration: float | str | None = None,
        *,
        overwrite: bool = False,
        split: str | Split | None = None,
        raw: PathLike | None = None,
        on_trigger: int | None = None,
        pre_trigger: float | str = 0.0,
    ) -> Recorder:
        """Record in the background, for `duration` or until the recorder is stopped.

        `split` is the length or size of a part, like "1h" or "2GB". `raw` also saves the dataport bytes.
        With `on_trigger`, the recording waits for that trigger input to rise, and begins `pre_trigger` earlier.
        """
        order = RecordingRequest.of(path, duration, overwrite, split, raw, on_trigger, pre_trigger)
        return self.start_order(order)

    def check_order(self, order: RecordingRequest) -> None:
        inputs = self.bridge.hello.trigger_inputs
        if order.on_trigger is not None and order.on_trigger not in range(inputs):
            raise InputError(
                f"the bridge has no trigger input {order.on_trigger}: it has {inputs}, counted from 0"
            )

    def start_order(self, order: RecordingRequest) -> Recorder:
        self.check_order(order)
        with ExitStack() as hold:
            stream = hold.enter_context(self.joined())
            recorder = Recorder(stream, order, hold)
            self._recorders = [*(other for other in self._recorders if other.running), recorder]
            stream.run()
        return recorder

    def mark(self, label: str, at: float | None = None) -> Event:
        """Put a marker into the running stream and its recordings: now, or `at` a time of `clock`."""
        if not (stream := self._session.stream):
            raise InputError("there is nothing to mark: start a recording or a stream first")
        return stream.mark(label, at)

    @contextmanager
    def acquire(self, history: float = 0.0) -> Iterator[Stream]:
        """Keep the stream running, with `history` seconds that a recording can begin with."""
        with self.joined() as stream:
            stream.keep_history(history)
            stream.run()
            yield stream

    def joined(self) -> AbstractContextManager[Stream]:
        """Like `acquire`, but a new stream waits for its `run`, so that subscribers get row 0."""
        return self._session.joined(self._settled_setup, self._bystanders)

    def _settled_setup(self) -> Setup:
        setup = self._setup()
        places = [(channel.chip, channel.channel) for channel in setup.channels]
        if not (held := [place for place in places if "dc_suppression" in self._host[place]]):
            return setup
        host = self._host
        try:
            settle(self, held, self._capture)
        finally:
            self._host = host
        return self._setup()

    @contextmanager
    def _capture(self) -> Iterator[Iterator[Block]]:
        """A stream that nobody else sees."""
        with (
            self._session.joined(self._setup, Chipset(self.bank, self.profile, ())) as stream,
            stream.subscribe() as queue,
        ):
            stream.run()
            yield blocks_of(queue)

    def _setup(self) -> Setup:
        images = self.snapshot()
        if not (channels := powered_channels(self.profile, images, self._host)):
            raise InputError("every channel is powered down: apply a preset, or set power_down to off")
        sending = {channel.chip: images[channel.chip] for channel in channels}
        return Setup(
            rate=check_period(self._period(sending), len(sending), self.profile, self.clocks),
            channels=channels,
            profile=self.profile,
            registers=images,
            device=self.address,
            emulated=self.emulated,
            metadata=self._metadata,
            calibrations=tuple(self._calibrations.values()),
        )

    def _period(self, images: Images) -> int:
        chips_by_period: dict[int, list[int]] = {}
        for chip, image in images.items():
            chips_by_period.setdefault(self.profile.period(image), []).append(chip)
        if len(chips_by_period) > 1:
            rates = ", ".join(
                f"chip {format_indices(chips)} at {format_rate(self.clocks.main / period)}"
                for period, chips in chips_by_period.items()
            )
            raise InputError(f"the chips run at different rates ({rates}): give one rate for all")
        return min(chips_by_period)


def _several(paths: Iterable[PathLike] | PathLike) -> Iterable[PathLike]:
    return paths if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
