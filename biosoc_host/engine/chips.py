"""The engine's hold on a bridge and its chips: their registers, and what precedes and follows a stream."""

import logging
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from biosoc_host.driver.bank import BridgeBank, Cell, Images, Write, read_images
from biosoc_host.driver.bridge import Bridge
from biosoc_host.driver.chipset import Chipset
from biosoc_host.engine.link_source import LinkSource
from biosoc_host.engine.messages import BridgeFacts, StreamPlan
from biosoc_host.engine.offsets import (
    OffsetControl,
    Place,
    begins_out_of_range,
    check_rezero,
    is_test_pattern,
)
from biosoc_host.engine.settling import Settling
from biosoc_host.engine.source import SILENCE_SECONDS
from biosoc_host.engine.states import State, StateMachine
from biosoc_host.engine.timeline import powered_channels
from biosoc_host.engine.watching import Watch
from biosoc_host.errors import DeviceError, InputError
from biosoc_host.model import Block, Setup
from biosoc_host.transport.port import Port
from firmware_protocol.blocks import MISSING
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import format_duration, format_indices
from firmware_protocol.rates import Clocks, check_period, format_rate

log = logging.getLogger(__name__)

_SETTLING_LATENCY = 0.01
_LOOK_SECONDS = 0.02
"""Of a stream's first rows, which tell whether it needs settling."""


class ChipControl:
    """Greets the bridge at `port`, and finds its chips. The other arguments are those of `connect`.

    It is the register bank of its own `chipset`, so that no write can bypass a running stream.
    """

    def __init__(
        self, port: Port, profile: Profile, timeout: float, retries: int, reconnect_timeout: float
    ) -> None:
        self.bridge = bridge = Bridge(port, timeout, retries, profile)
        self.bank = BridgeBank(bridge, profile, retries)
        self._profile, self._reconnect_timeout = profile, reconnect_timeout
        self._source: LinkSource | None = None
        self._time_constants: dict[Place, float] = {}
        """Seconds, of the RCs that a settling has measured."""
        found = self.bank.find_chips()
        hello = bridge.hello
        self.facts = BridgeFacts(
            bridge.clocks, hello.trigger_inputs, bridge.version >= (1, 1), hello.fifo_bytes, found
        )
        self.chipset = Chipset(self, profile, found)

    def read(self, cells: Sequence[Cell]) -> list[int]:
        """The values that a change starts from.

        During a stream these are the intended ones. A chip may just have been reset, and a change that began
        from its reset values would make those the intended ones.
        """
        if self._source is None:
            return self.bank.read(cells)
        registers = self._source.timeline.latest.registers
        return [registers[chip][address] for chip, address in cells]

    def write(self, writes: Sequence[Write]) -> None:
        (self._source or self.bank).write(writes)

    @contextmanager
    def streaming(
        self, plan: StreamPlan, machine: StateMachine, check_cancelled: Callable[[], None]
    ) -> Iterator[LinkSource]:
        """Settle the offsets, and start a stream. `check_cancelled` raises if it is no longer wanted."""
        with ExitStack() as cleanup:
            cleanup.enter_context(self._unused_powered_down(plan))
            setup, automatic = self._setup(plan), plan.in_mode("auto")
            lenient = set() if plan.centred else automatic
            centred = (automatic | plan.in_mode("hold")) - lenient
            source = None
            if not any((each.chip, each.channel) in centred for each in setup.channels):
                # Most likely nothing needs settling, and then this stream is the real one.
                source = cleanup.enter_context(attempt := ExitStack()).enter_context(
                    self._started(setup, plan)
                )
                if automatic and begins_out_of_range(source.peek(_LOOK_SECONDS), automatic):
                    attempt.close()
                    source = None
            if source is None:
                setup = self._settled(setup, plan, automatic | centred, lenient, check_cancelled)
                source = cleanup.enter_context(self._started(setup, plan))
            source.machine = machine
            source.offsets = OffsetControl(setup, automatic, self._time_constants)
            yield source

    def rezero(
        self, plan: StreamPlan, places: Collection[Place], check_cancelled: Callable[[], None]
    ) -> None:
        """Centre these channels: by a step if a stream is running, and otherwise by settling them now."""
        if self._source and self._source.offsets:
            self._source.offsets.rezero(places)
            return
        with self._unused_powered_down(plan):
            check_rezero(setup := self._setup(plan), places)
            self._settled(setup, plan, places, (), check_cancelled)

    def set_automatic(self, places: Collection[Place]) -> None:
        """Tell a running stream which channels have DC suppression "auto" from now on."""
        if self._source and self._source.offsets:
            self._source.offsets.set_automatic(places)

    def _settled(
        self,
        setup: Setup,
        plan: StreamPlan,
        places: Collection[Place],
        lenient: Collection[Place],
        check_cancelled: Callable[[], None],
    ) -> Setup:
        """Settle these channels in a stream that nobody else sees. A failure leaves every register as it was.

        The result has the intended registers. Those read back could come from a chip that was just reset.
        """

        channels = [
            (each.chip, each.channel) for each in setup.channels if (each.chip, each.channel) in places
        ]
        try:
            with self._started(setup, plan) as source:
                if not any(map(is_test_pattern, source.peek(_LOOK_SECONDS))):
                    source.set_latency(_SETTLING_LATENCY)
                    watch = Watch(
                        self.chipset,
                        self.bridge.port.clock,
                        channels,
                        self._settling_blocks(source, check_cancelled),
                    )
                    settling = Settling(watch, channels, plan.in_mode("auto"), lenient)
                    self._time_constants |= settling.run(self._reconnect_timeout)
                return replace(setup, registers=source.timeline.latest.registers)
        except BaseException:
            try:
                self.chipset.restore(setup.registers)
            except DeviceError as error:
                log.warning("the gains and DACs could not be put back after the settling: %s", error)
            raise

    def _settling_blocks(self, source: LinkSource, check_cancelled: Callable[[], None]) -> Iterator[Block]:
        """A link that keeps returning, but never for long enough to bring a sample, is given up too."""
        last_sample, limit = 0, self._reconnect_timeout + SILENCE_SECONDS
        while True:
            check_cancelled()
            for block in source.read(_SETTLING_LATENCY):
                if (block.samples != MISSING).any():
                    last_sample = block.end
                elif block.end - last_sample > limit * block.sample_rate:
                    raise DeviceError(
                        f"the offsets cannot settle, as no sample came for {format_duration(limit)}: check the "
                        "cables and the power, and run `biosoc doctor`"
                    )
                yield block
            source.events, source.points, source.packets = [], [], None

    @contextmanager
    def _unused_powered_down(self, plan: StreamPlan) -> Iterator[None]:
        """Chips that are not in use would still take their share of the bus."""
        if not (chips := sorted(set(self.facts.chips) - set(plan.chips))):
            yield
            return
        images = read_images(self.bank, chips)
        try:
            self.chipset.select(chips).set(power_down=True)
            yield
        finally:
            try:
                self.chipset.restore(images)
            except DeviceError as error:
                log.warning(
                    "chip %s was not in use, and stays powered down: %s", format_indices(chips), error
                )

    @contextmanager
    def _started(self, setup: Setup, plan: StreamPlan) -> Iterator[LinkSource]:
        machine = StateMachine(State.STREAMING)
        self._source = source = LinkSource(
            self.bridge, self.bank, setup, plan.triggers, self._reconnect_timeout, machine
        )
        try:
            yield source
        finally:
            self._source = None
            source.close()

    def _setup(self, plan: StreamPlan) -> Setup:
        images, clocks, port = read_images(self.bank, plan.chips), self.facts.clocks, self.bridge.port
        if not (channels := powered_channels(self._profile, images, plan.host)):
            raise InputError("every channel is powered down: apply a preset, or set power_down to off")
        sending = {channel.chip: images[channel.chip] for channel in channels}
        period = common_period(self._profile, sending, clocks)
        return Setup(
            rate=check_period(period, len(sending), self._profile, clocks),
            channels=channels,
            profile=self._profile,
            registers=images,
            device=port.name,
            emulated=port.emulated,
            metadata=plan.metadata,
            calibrations=plan.calibrations,
        )


def common_period(profile: Profile, images: Images, clocks: Clocks) -> int:
    """Cycles of the main clock per row, for chips with these registers. Refuses chips that differ."""
    chips_by_period: dict[int, list[int]] = {}
    for chip, image in images.items():
        chips_by_period.setdefault(profile.period(image), []).append(chip)
    if len(chips_by_period) > 1:
        rates = ", ".join(
            f"chip {format_indices(chips)} at {format_rate(clocks.main / period)}"
            for period, chips in chips_by_period.items()
        )
        raise InputError(f"the chips run at different rates ({rates}): give one rate for all")
    return min(chips_by_period)
