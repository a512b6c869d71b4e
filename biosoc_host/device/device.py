"""A bridge and its chips: settings, streams and recordings."""

import atexit
import os
import weakref
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

from biosoc_host.device.engine_handle import EngineHandle
from biosoc_host.device.iteration import blocks_of
from biosoc_host.device.recorder import Recorder
from biosoc_host.device.stream import Stream, Streams
from biosoc_host.driver.bank import Cell, Images, Write
from biosoc_host.driver.calibration import Calibration
from biosoc_host.driver.chipset import Chipset
from biosoc_host.driver.configuration import Configuration, checked_metadata
from biosoc_host.driver.planning import Plan
from biosoc_host.driver.presets import CENTRED, preset_name
from biosoc_host.driver.settings import Place, Values
from biosoc_host.driver.triggers import TriggerSettings
from biosoc_host.engine.chips import common_period
from biosoc_host.engine.loop import Engine
from biosoc_host.engine.messages import BridgeFacts, PortFacts, Progress, StreamPlan
from biosoc_host.engine.request import RecordingRequest, rows_in
from biosoc_host.errors import BiosocError, DeviceError, InputError, StreamingError
from biosoc_host.files import PathLike
from biosoc_host.model import Block, Event
from biosoc_host.storage.split import Split
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import format_indices, parse_duration
from firmware_protocol.text import shown


class _EngineBank:
    """The registers, reached through the engine."""

    def __init__(self, engine: EngineHandle) -> None:
        self._engine = engine

    def read(self, cells: Sequence[Cell]) -> list[int]:
        return self._engine.call(Engine.read_registers, list(cells))

    def write(self, writes: Sequence[Write]) -> None:
        self._engine.call(Engine.write_registers, list(writes))


class Device(Chipset):
    """A bridge and its chips, made by `connect`. Use it in a `with` block, or call `close`.

    Any thread may use it. Loops over the stream and recordings can run at the same time, and share one stream.
    """

    def __init__(
        self,
        engine: EngineHandle,
        port: PortFacts,
        bridge: BridgeFacts,
        profile: Profile,
        addresses: Sequence[int] | None,
    ) -> None:
        self.address: str = port.name
        """What it is connected to."""
        self.emulated: bool = port.emulated
        """Whether that is the emulator."""
        self.bridge_facts, self.clocks = bridge, bridge.clocks
        if not bridge.chips:
            raise DeviceError(
                f"no chip answers at {self.address}: check their power and wiring, and run `biosoc doctor`"
            )
        if absent := set(addresses or ()) - set(bridge.chips):
            raise DeviceError(
                f"chip {format_indices(absent)} does not answer: the chips found are {format_indices(bridge.chips)}"
            )
        super().__init__(_EngineBank(engine), profile, addresses or bridge.chips)
        self._engine, self._streams = engine, Streams(engine)
        self._changing = self._streams.lock
        self._metadata: Mapping[str, Any] = {}
        self._calibrations: dict[str, str] = {}
        self.trigger_settings = TriggerSettings()
        self._centred = False
        self._recorders: list[Recorder] = []
        self._owner = os.getpid()
        # Exit hooks run last first, and ours must end the recordings before weakref's drops their files.
        # The first finalizer registers that one.
        weakref.finalize(self, lambda: None)
        atexit.register(self._close_at_exit)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End any recording and stream, and release the bridge. The chips keep their settings.

        It returns when the files are closed, and raises the error of a recording that failed unseen.
        """
        if os.getpid() != self._owner:  # A forked child must leave its parent's recordings alone.
            return
        atexit.unregister(self._close_at_exit)
        self._engine.close()
        recorders, self._recorders = self._recorders, []
        with ExitStack() as each:
            for recorder in recorders:
                each.push(recorder)

    def _close_at_exit(self) -> None:
        with suppress(BiosocError):  # It has been logged, and nobody is left to catch it.
            self.close()

    @property
    def sample_rate(self) -> float:
        """In Hz, as the registers give it."""
        return float(self.clocks.main / common_period(self.profile, self.snapshot(), self.clocks))

    @property
    def streaming(self) -> bool:
        """Whether a recording or a loop over the stream is under way."""
        return self._streams.current is not None

    def clock(self) -> float:
        """The time in seconds that `mark` takes: `time.perf_counter()`, or a free-running emulator's own."""
        return self._engine.clock()

    def configure(
        self,
        preset: str | None = None,
        *,
        config: Configuration | PathLike | None = None,
        calibrations: Iterable[PathLike] = (),
        metadata: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        """Apply a preset, a configuration, calibrations and settings, each over the last.

        Other settings are unchanged. All is checked before anything is written.

        Args:
            preset: `"ecg"`, `"eeg"`, `"emg"` or `"ep"`. None takes the configuration's, if it names one.
            config: The path of a configuration file.
            calibrations: The paths of calibration files.
            metadata: JSON values for all later recordings, like `{"subject": "S01"}`.
            **settings: `rate` in Hz, and any setting of a chip or channel. They hold for all of them.
        """
        configuration = Configuration.load(config)
        plan = Plan(self.profile, list(self.chips))
        plan.add_preset(preset := configuration.preset if preset is None else preset)
        plan.add_configuration(configuration, self.bridge_facts.chips)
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
        triggers = self._checked_triggers(configuration.triggers or self.trigger_settings)
        self.apply(plan.finish(self.clocks))
        self._metadata, self.trigger_settings = merged, triggers
        self._centred = self._centred if preset is None else preset_name(preset) in CENTRED
        self._calibrations |= {calibration.procedure: calibration.text for calibration in loaded}

    @contextmanager
    def preserved(self) -> Iterator[None]:
        """A context that puts every setting back afterwards, whatever happens."""
        before = self._metadata, dict(self._calibrations), self.trigger_settings, self._centred
        try:
            with super().preserved():
                yield
        finally:
            self._metadata, self._calibrations, self.trigger_settings, self._centred = before
            if self.streaming:
                self._send_automatic(self._host)

    def write_fields(self, values: Values) -> None:
        self._engine.call(Engine.write_fields, values)

    def write_images(self, images: Images) -> None:
        self._engine.call(Engine.write_images, {chip: bytes(image) for chip, image in images.items()})

    def stimulate(self, stimulus: Mapping[str, Any]) -> None:
        """Have the emulator apply a test signal, given as JSON values, to its own inputs."""
        self._engine.call(Engine.stimulate, dict(stimulus))

    def _check_host_change(self, host: Values) -> None:
        if not self.streaming:
            return
        for place, settings in host.items():
            if settings.items() - self._host[place].items() - {("dc_suppression", "auto")}:
                raise StreamingError(
                    'labels, kinds and dc_suppression "hold" cannot change while recording or streaming: stop first'
                )
        # Before the write, so that a code set by hand is not taken for a step.
        self._send_automatic(host)

    def _send_automatic(self, host: Values) -> None:
        self._engine.call(Engine.set_automatic, sorted(replace(self._plan(), host=host).in_mode("auto")))

    def rezero(self, channels: int | str | Iterable[int | str] | None = None) -> list[str]:
        """Bring channels to the middle of their range by their DACs, and return their labels.

        During a stream it returns at once. The steps follow within a second, or a few for a channel at the
        rail, and are added back and marked like those of `dc_suppression = "auto"`. Otherwise it returns when
        the offsets have settled.

        Args:
            channels: Labels, patterns like `"Fp*"`, or positions among the powered channels. None is all of them.
        """
        with self._changing:
            everything = [place for place, off in self.get("power_down", list(self._host)).items() if not off]
            wanted = [channels] if isinstance(channels, str | int | Integral) else channels
            found = everything if wanted is None else [p for w in wanted for p in self._named(w, everything)]
            if places := list(dict.fromkeys(found)):
                self._engine.call(
                    Engine.rezero, self._plan(), [(chip, channel or 0) for chip, channel in places]
                )
            return [self._host[place]["label"] for place in places]

    def _named(self, name: object, powered: Sequence[Place]) -> list[Place]:
        if isinstance(name, str):
            matching = self._labelled(name)
            return [place for place in matching if place in powered] or matching
        if isinstance(name, bool) or not isinstance(name, Integral) or not 0 <= int(name) < len(powered):
            raise InputError(
                f"there is no channel {shown(name)}: give a label, or a position from 0 to {len(powered) - 1}"
            )
        return [powered[int(name)]]

    def stream(self, duration: float | str | None = None) -> Generator[Block, None, None]:
        """The live blocks. Leaving the loop ends the stream, unless others use it too.

        A loop that falls more than five seconds behind finds a gap that says so. It never holds up a recording.

        Args:
            duration: Seconds, or text like `"90min"`. The blocks have `round(duration × rate)` rows in all.
                None goes on without end.
        """
        seconds = None if duration is None else parse_duration(duration)
        with self.joined() as stream, stream.subscribe() as queue:
            stream.release()
            yield from blocks_of(queue, rows_in(seconds, float(stream.setup.rate)))

    def record(
        self,
        path: PathLike,
        duration: float | str | None = None,
        *,
        overwrite: bool = False,
        split: str | Split | None = None,
        raw: PathLike | None = None,
        on_trigger: int | None = None,
        pre_trigger: float | str = 0.0,
        metadata: Mapping[str, Any] | None = None,
    ) -> Progress:
        """Record, and return the final progress when the file is closed.

        `path`, `duration`, `overwrite`, `split`, `raw`, `on_trigger`, `pre_trigger` and `metadata` are as in
        `start_recording`.
        """
        request = RecordingRequest.of(
            path, duration, overwrite, split, raw, on_trigger, pre_trigger, metadata
        )
        with self.start_request(request, foreground=True) as recorder:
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
        metadata: Mapping[str, Any] | None = None,
    ) -> Recorder:
        """Record in the background. It returns when the offsets have settled and the file exists.

        Args:
            path: The HDF5 file to create.
            duration: Seconds, or text like `"90min"`. None records until the recorder is stopped.
            overwrite: Whether an existing file may be replaced. A recording in progress never is.
            split: The length or size of a part, like `"1h"` or `"2GB"`. None makes one file.
            raw: A file that also gets the dataport bytes.
            on_trigger: The trigger input whose edge starts the recording. None starts it now.
            pre_trigger: How many seconds from before the trigger to keep.
            metadata: JSON values for this recording alone, on top of those given to `configure`.
        """
        request = RecordingRequest.of(
            path, duration, overwrite, split, raw, on_trigger, pre_trigger, metadata
        )
        return self.start_request(request)

    def start_request(self, request: RecordingRequest, foreground: bool = False) -> Recorder:
        """Start a recording. Scripts, the `record` command and the daemon all come here."""
        self.check_trigger(request.on_trigger)
        checked_metadata({**self._metadata, **request.metadata})
        with self.joined() as stream:
            recorder = stream.record(request, foreground)
            self._recorders = [*(other for other in self._recorders if other.needs_attention), recorder]
            stream.release()
        return recorder

    def check_trigger(self, number: int | None) -> None:
        """Refuse a trigger input that the bridge does not have."""
        if number is not None and number not in range(inputs := self.bridge_facts.trigger_inputs):
            raise InputError(f"the bridge has no trigger input {number}: it has {inputs}, counted from 0")

    def _checked_triggers(self, triggers: TriggerSettings) -> TriggerSettings:
        self.check_trigger(max(triggers.inputs, default=None))
        if (triggers.falling or triggers.code_inputs) and not self.bridge_facts.reports_levels:
            raise InputError(
                f"a falling edge or a trigger code needs link protocol 1.1, and the bridge at {self.address} "
                "speaks 1.0: build and load the gateware of this release"
            )
        if self.streaming and triggers != self.trigger_settings:
            raise StreamingError(
                "the triggers' settings cannot change while recording or streaming: stop first"
            )
        return triggers

    def mark(self, label: str | int, at: float | None = None) -> Event:
        """Put a marker into the running stream and its recordings, and return it. It does not wait for the disk.

        Args:
            label: One line of up to 256 characters, or a whole number, which is stored as its digits.
            at: The time of the marker in seconds, on `clock`. None is now.
        """
        if not (stream := self._streams.current):
            raise InputError("there is nothing to mark: start a recording or a stream first")
        return stream.mark(label, at)

    @contextmanager
    def joined(self) -> Iterator[Stream]:
        """Keep the stream running. A new one waits for its `release`, so that subscribers get row 0."""
        with ExitStack() as stack:
            with self._changing:
                stream = stack.enter_context(self._streams.joined(self._plan()))
            yield stream

    def _plan(self) -> StreamPlan:
        calibrations = tuple(self._calibrations.values())
        return StreamPlan(
            tuple(self.chips), self._host, self._metadata, calibrations, self.trigger_settings, self._centred
        )


def _several(paths: Iterable[PathLike] | PathLike) -> Iterable[PathLike]:
    return paths if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
