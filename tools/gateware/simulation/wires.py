"""What lies between the bridge and the chips: the DDR register of the bus clock, and the board's wires."""

from amaranth import Cat, ClockDomain, ClockSignal, Elaboratable, Module, Signal

from tools.gateware.design.bridge import Bridge


class Wires(Elaboratable):
    """The `bridge`'s pins as the chips see them. `main_clock` is the chips' main clock.

    The DDR register has `clock_latency` stages. Data reach the bridge `data_lag` undivided cycles after
    framesync does, so that a fast clock or the wrong edge fails, as on a poor board.
    """

    def __init__(self, bridge: Bridge, main_clock: Signal, clock_latency: int, data_lag: int = 0) -> None:
        self._dataport, self._clock_latency, self._data_lag = bridge.dataport, clock_latency, data_lag
        self.main_clock, self.sync = main_clock, bridge.chip_sync
        self.config, self.triggers = bridge.config, bridge.triggers
        self.bus_clock, self.framesync, self.data = Signal(), bridge.dataport.framesync, Signal()

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.domains.falling = ClockDomain(clk_edge="neg", reset_less=True, local=True)
        m.d.comb += ClockSignal("falling").eq(ClockSignal())
        halves = _delayed(m, self._dataport.clock, self._clock_latency - 1)
        # Only one of the two terms changes at a time, so the clock has no glitch.
        first, second, pending = Signal(), Signal(), Signal()
        m.d.sync += Cat(first, pending).eq(Cat(halves[0] ^ second, halves[1]))
        m.d.falling += second.eq(pending ^ first)
        m.d.comb += self.bus_clock.eq(first ^ second)
        m.d.comb += self._dataport.data.eq(_delayed(m, self.data, self._data_lag))
        return m


def _delayed(m: Module, signal: Signal, cycles: int) -> Signal:
    for _ in range(cycles):
        earlier, signal = signal, Signal.like(signal)
        m.d.sync += signal.eq(earlier)
    return signal
