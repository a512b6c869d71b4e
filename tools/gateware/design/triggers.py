"""The trigger inputs."""

from amaranth import Module, Mux, Signal
from amaranth.lib import cdc, wiring
from amaranth.lib.wiring import In, Out

from tools.gateware.design.fifo import words
from tools.gateware.design.wire import TRIGGER


class Triggers(wiring.Component):
    """Makes one entry at the end of each frame in which an input rose, or with `both_edges` changed.

    `restart` zeroes `count`.
    The inputs pass through as many synchronising stages as the frame boundaries do, so neither is late.
    """

    def __init__(self, inputs: int) -> None:
        super().__init__(
            {
                "pins": In(inputs),
                "restart": In(1),
                "running": In(1),
                "both_edges": In(1),
                "ending": In(1),
                "frame": In(64),
                "levels": Out(inputs),
                "count": Out(16),
                "entries": Out(words(TRIGGER.size)),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.inputs = cdc.FFSynchronizer(self.pins, self.levels)
        before, have_risen, have_fallen = (Signal.like(self.levels) for _ in range(3))
        rose = have_risen | (self.levels & ~before)
        fell = Mux(self.both_edges, have_fallen | (before & ~self.levels), 0)
        m.d.sync += [before.eq(self.levels), have_risen.eq(rose), have_fallen.eq(fell)]
        with m.If(self.ending | ~self.running):
            m.d.sync += [have_risen.eq(0), have_fallen.eq(0)]

        entry = TRIGGER(self.entries.data)
        m.d.comb += self.entries.first.eq(1)
        with m.If(self.restart):
            m.d.sync += self.count.eq(0)
        with m.Elif(self.ending & (rose | fell).any()):
            m.d.comb += [entry.frame.eq(self.frame), entry["index"].eq(self.count), entry.rose.eq(rose)]
            m.d.comb += [entry.fell.eq(fell), entry.levels.eq(Mux(self.both_edges, self.levels, 0))]
            m.d.comb += self.entries.valid.eq(1)
            m.d.sync += self.count.eq(self.count + 1)
        return m
