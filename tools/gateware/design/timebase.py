"""Counts frames by dividing the chips' main clock, and drives their sync line.

ASSUMED: while sync is high a chip begins no packet. Its frame with counter 0 begins at the edge of the
main clock where it finds sync low again.
"""

import math

from amaranth import Module, Signal
from amaranth.lib import cdc, wiring
from amaranth.lib.wiring import In, Out

from firmware_protocol.dataport import PACKET_BITS
from firmware_protocol.messages import MAX_FRAMESYNC_DELAY
from tools.gateware.design.parameters import Parameters

CONTROL = wiring.Signature(
    {
        "restart": Out(1),  # a pulse: frame 0 is to begin
        "resync": Out(1),  # a pulse: sync the chips as the next frame begins
        "period": Out(32),  # crosses to the main clock unguarded, so it may change only before `restart`
        "divider": Out(8),  # of the bus clock; it crosses in the same way
        "synced": In(1),  # a pulse: either request has been carried out
    }
)


class Timebase(wiring.Component):
    """`ending` pulses in the last cycle of each frame of a stream, and `begun` in the first."""

    def __init__(self, parameters: Parameters) -> None:
        # Long enough for a packet from before a restart to leave the undivided bus.
        self._quiet_cycles = math.ceil(
            (PACKET_BITS + MAX_FRAMESYNC_DELAY + 8) * parameters.main_clock / parameters.bus_clock
        )
        super().__init__(
            {
                "control": In(CONTROL),
                "running": In(1),
                "sync_pin": Out(1),
                "frame": Out(64),
                "sync": Out(64),
                "ending": Out(1),
                "begun": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        restart = _cross(m, "restart", self.control.restart, "sync", "main")
        resync = _cross(m, "resync", self.control.resync, "sync", "main")
        boundary, armed = self._divide(m, restart, resync)
        # Each boundary takes just one of the two ways. A flag beside a pulse could arrive a cycle apart.
        plain = _cross(m, "plain", boundary & ~armed, "main", "sync")
        synced = _cross(m, "synced", boundary & armed, "main", "sync")

        m.d.comb += [self.control.synced.eq(synced), self.ending.eq(self.running & (plain | synced))]
        m.d.sync += self.begun.eq(self.ending | synced)
        with m.If(self.control.restart):
            m.d.sync += [self.frame.eq(0), self.sync.eq(0)]
        with m.Elif(self.ending):
            m.d.sync += self.frame.eq(self.frame + 1)
            with m.If(synced):
                m.d.sync += self.sync.eq(self.frame + 1)
        return m

    def _divide(self, m: Module, restart: Signal, resync: Signal) -> tuple[Signal, Signal]:
        """On the main clock: the pulse between two frames, and whether it comes with a sync.

        The sync line falls a cycle after that pulse, so the chips' frames lag the bridge's. That gives
        `frame` time to change before the first framesync of the new frame.
        """
        left = Signal.like(self.control.period)
        boundary, armed, quiet = Signal(), Signal(), Signal()
        m.d.comb += boundary.eq(left == 1)
        m.d.main += [left.eq(left - 1), self.sync_pin.eq(quiet | (boundary & armed))]
        with m.If(boundary):
            m.d.main += [left.eq(self.control.period), armed.eq(0), quiet.eq(0)]
        with m.If(resync):
            m.d.main += armed.eq(1)
        with m.If(restart):
            m.d.main += [left.eq(self._quiet_cycles * self.control.divider), armed.eq(1), quiet.eq(1)]
        return boundary, armed


def _cross(m: Module, name: str, pulse: Signal, source: str, target: str) -> Signal:
    m.submodules[name] = crossing = cdc.PulseSynchronizer(source, target)
    m.d.comb += crossing.i.eq(pulse)
    return crossing.o
