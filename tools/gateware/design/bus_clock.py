"""Divides the dataport's clock, and says when its lines are sampled."""

from amaranth import Cat, Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out


class BusClock(wiring.Component):
    """`halves` is the clock's level in each half of a cycle, for a DDR register with `latency` stages.

    The lines are always sampled as a cycle begins. To sample at the falling edge, the clock leaves inverted.
    `sampled` is high in the cycle that begins with that edge on the pin.
    """

    def __init__(self, latency: int) -> None:
        self._latency = latency
        super().__init__({"divider": In(8), "falling_edge": In(1), "halves": Out(2), "sampled": Out(1)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        phase = Signal.like(self.divider)
        m.d.sync += phase.eq(Mux(phase + 1 >= self.divider, 0, phase + 1))
        m.d.sync += self.halves.eq(
            Cat((2 * phase + half < self.divider) ^ self.falling_edge for half in (0, 1))
        )
        on_its_way = Signal(1 + self._latency)
        m.d.sync += on_its_way.eq(Cat(phase == 0, on_its_way))
        m.d.comb += self.sampled.eq(on_its_way[-1])
        return m
