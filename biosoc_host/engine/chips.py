"""The engine's hold on a bridge and its chips: their registers, and what precedes and follows a stream."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from biosoc_host.driver.bank import BridgeBank, Cell, Images, Write, read_images
from biosoc_host.driver.bridge import Bridge
from biosoc_host.driver.chipset import Chipset
from biosoc_host.engine.link_source import LinkSource
from biosoc_host.engine.messages import BridgeFacts, StreamPlan
from biosoc_host.engine.settling import settle
from biosoc_host.engine.states import State, StateMachine
from biosoc_host.engine.timeline import powered_channels
from biosoc_host.errors import DeviceError, InputError
from biosoc_host.model import Block, Setup
from biosoc_host.transport.port import Port
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import format_indices
from firmware_protocol.rates import Clocks, check_period, format_rate

log = logging.getLogger(__name__)

_SETTLING_LATENCY = 0.01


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
            if unused_chips := sorted(set(self.facts.chips) - set(plan.chips)):
                cleanup.enter_context(self._powered_down(unused_chips))
            setup = self._setup(plan)
            places = [(channel.chip, channel.channel) for channel in setup.channels]
            if held := [place for place in places if "dc_suppression" in plan.host[place]]:
                settle(self.chipset, self.bridge.port.clock, held, lambda: self._trial(plan, check_cancelled))
                setup = self._setup(plan)
            yield cleanup.enter_context(self._started(setup, plan, machine))

    @contextmanager
    def _powered_down(self, chips: Sequence[int]) -> Iterator[None]:
        """Chips that are not in use would still take their share of the bus."""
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
    def _started(self, setup: Setup, plan: StreamPlan, machine: StateMachine) -> Iterator[LinkSource]:
        self._source = source = LinkSource(
            self.bridge, self.bank, setup, plan.triggers, self._reconnect_timeout, machine
        )
        try:
            yield source
        finally:
            self._source = None
            source.close()

    @contextmanager
    def _trial(self, plan: StreamPlan, check_cancelled: Callable[[], None]) -> Iterator[Iterator[Block]]:
        """The blocks of a stream that nobody else sees."""

        def blocks(source: LinkSource) -> Iterator[Block]:
            while True:
                check_cancelled()
                yield from source.read(_SETTLING_LATENCY)
                source.events.clear()

        with self._started(self._setup(plan), plan, StateMachine(State.STREAMING)) as source:
            source.set_latency(_SETTLING_LATENCY)
            yield blocks(source)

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
