"""The simulated board as a byte pipe for the host."""

import math
from collections.abc import Sequence
from fractions import Fraction

from amaranth import ClockDomain, Elaboratable, Module, Signal
from amaranth.sim import Simulator, SimulatorContext

from biosoc_host.transport.port import Port
from tools.gateware.design.bridge import Bridge, clock_domains
from tools.gateware.design.parameters import Parameters
from tools.gateware.simulation.analyser import Analyser
from tools.gateware.simulation.chips import Chips
from tools.gateware.simulation.ft232h import Ft232h
from tools.gateware.simulation.wires import Wires

SCALED = Parameters(main_clock=Fraction(64_000), bus_clock=181_300, fifo_bytes=512, trigger_entries=4)
"""Quick to simulate. Two chips at reduction 1 make 250 Hz, and fill 97 % of the bus."""
STEP_CYCLES = 16


class Oscillator(Elaboratable):
    """A clock that stands still while `running` is false."""

    def __init__(self, clock: Signal, poll_seconds: float) -> None:
        self._clock, self._gate, self._poll_seconds = clock, Signal(), poll_seconds
        self.source = ClockDomain("oscillator", reset_less=True)
        self.running = True

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.d.comb += self._clock.eq(self.source.clk & self._gate)
        return m

    async def process(self, ctx: SimulatorContext) -> None:
        async for _ in ctx.delay(self._poll_seconds):
            ctx.set(self._gate, self.running)


class SimulatedPort(Port):
    """Simulated time passes only in `read` and `wait`. `chips` and `ft232h` are the models.

    The chips are a `model` at these `addresses`. CLKOUT is `usb_to_bus` times the bus clock, and the FTDI chip
    `stalls` at random. `Wires` explains `data_lag`. If `analysed`, `analyser` records the dataport.
    """

    name = "simulated gateware"
    emulated = True
    realtime = False

    def __init__(
        self,
        parameters: Parameters = SCALED,
        addresses: Sequence[int] = (0, 1),
        model: type[Chips] = Chips,
        usb_to_bus: float = 60 / 53,
        stalls: float = 0.03,
        seed: int = 0,
        data_lag: int = 0,
        analysed: bool = False,
    ) -> None:
        self._step = STEP_CYCLES / parameters.bus_clock
        self._now = 0.0
        top = Module()
        top.submodules.bridge = bridge = Bridge(parameters)
        domains = {domain.name: domain for domain in clock_domains()}
        top.domains += domains.values()
        top.submodules.wires = wires = Wires(bridge, domains["main"].clk, parameters.clock_latency, data_lag)
        self.chips, self.analyser = model(wires, addresses), Analyser(wires, domains["sync"].clk)
        top.submodules.ft232h = self.ft232h = Ft232h(bridge.usb, domains["usb"].clk, stalls, seed)
        top.submodules.clkout = self.clkout = Oscillator(domains["usb"].clk, self._step)

        top.domains += self.clkout.source
        self._simulator = simulator = Simulator(top)
        simulator.add_clock(1 / parameters.bus_clock)
        simulator.add_clock(1 / float(parameters.main_clock), domain="main")
        simulator.add_clock(1 / (parameters.bus_clock * usb_to_bus), domain=self.clkout.source)
        for process in (self.ft232h.process, self.clkout.process, *self.chips.processes):
            simulator.add_process(process)
        if analysed:
            simulator.add_process(self.analyser.process)

    def read(self, timeout: float) -> bytes:
        deadline = self._now + timeout
        while True:
            self.wait(self._step)
            data = self.ft232h.read()
            if data or self._now >= deadline:
                return data

    def write(self, data: bytes) -> None:
        self.ft232h.write(data)

    def close(self) -> None:
        """There is nothing to release, and another host may take over, as with a board."""

    def clock(self) -> float:
        return self._now

    def wait(self, seconds: float) -> None:
        """Let time pass while the host does not read."""
        for _ in range(math.ceil(seconds / self._step)):
            self._now += self._step
            self._simulator.run_until(self._now)
