"""The FT245 synchronous FIFO interface of an FT232H or FT2232H, clocked by its CLKOUT."""

from amaranth import Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from tools.gateware.design.pins import USB_PINS, pin_register
from tools.gateware.design.wire import BYTES, TO_HOST

FLUSH_CYCLES = 16
"""How long after the last byte that asks for it SIWU# falls, and how long it stays low."""


class Ft245(wiring.Component):
    """Moves bytes both ways, and loses or repeats none wherever TXE# or RXF# rises.

    Every pin has a register, so the logic learns a cycle late whether the FTDI chip took a byte. By then
    the next byte of a burst would be on the pins, and could overtake one that was refused. So each strobe
    lasts one cycle and its result is awaited. That sends 30 MB/s, four times what a full bus brings.

    CLKOUT may be absent, or stop at any time. Hence there is no reset, the strobes are high from power-up,
    and all eight values of the state register, which a glitch could set at will, lead back to IDLE.
    """

    def __init__(self) -> None:
        super().__init__({"pins": Out(USB_PINS), "to_host": In(TO_HOST), "from_host": Out(BYTES)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        pins = self.pins
        offered = ~pin_register(m, pins.rxf_n)
        accepting = ~pin_register(m, pins.txe_n)
        can_read = offered & self.from_host.ready
        m.d.comb += self.from_host.payload.eq(pin_register(m, pins.data_in))

        byte = Signal.like(self.to_host.payload)
        unsent = Signal()  # `byte` is not known to have been taken
        strobed = Signal()  # `accepting` shows TXE# at an edge where WR# was low
        again = unsent & ~(strobed & accepting)
        can_write = accepting & (again | self.to_host.valid)
        next_byte = Mux(again, byte, self.to_host.payload)
        m.d.sync += [pins.rd_n.eq(1), pins.wr_n.eq(1), pins.oe_n.eq(1), pins.data_out.eq(next_byte)]
        m.d.sync += [unsent.eq(again), strobed.eq(0)]

        unflushed, wait = Signal(), Signal(range(FLUSH_CYCLES))
        m.d.sync += [pins.siwu_n.eq(1), wait.eq(Mux(wait == 0, 0, wait - 1))]

        with m.FSM():
            with m.State("IDLE"):
                with m.If(can_read):
                    m.d.sync += pins.oe_n.eq(0)
                    m.next = "READ"
                with m.Elif(can_write):
                    m.d.sync += pins.data_enable.eq(1)
                    m.next = "WRITE"
                with m.Elif(unflushed & ~unsent & ~self.to_host.valid & (wait == 0)):
                    m.d.sync += [unflushed.eq(0), wait.eq(FLUSH_CYCLES - 1)]
                    m.next = "FLUSH"

            with m.State("WRITE"):
                with m.If(can_write & ~can_read):
                    m.d.comb += self.to_host.ready.eq(~again)
                    m.d.sync += [pins.wr_n.eq(0), byte.eq(next_byte), unsent.eq(1)]
                    m.next = "WRITING"
                with m.Else():
                    m.d.sync += pins.data_enable.eq(0)
                    m.next = "IDLE"
            with m.State("WRITING"):
                m.d.sync += [strobed.eq(1), unflushed.eq(unflushed | byte[8]), wait.eq(FLUSH_CYCLES - 1)]
                m.next = "WRITE"

            with m.State("READ"):
                with m.If(can_read):
                    m.d.sync += [pins.oe_n.eq(0), pins.rd_n.eq(0)]
                    m.next = "READING"
                with m.Else():
                    m.next = "TURN_ROUND"
            with m.State("READING"):
                m.d.sync += pins.oe_n.eq(0)
                m.next = "DELIVER"
            with m.State("DELIVER"):
                m.d.comb += self.from_host.valid.eq(offered)
                m.d.sync += pins.oe_n.eq(0)
                m.next = "READ"
            with m.State("TURN_ROUND"):
                m.next = "IDLE"

            # Without this a short packet would wait for the latency timer. No write may cut the pulse short.
            with m.State("FLUSH"):
                m.d.sync += pins.siwu_n.eq(0)
                with m.If(wait == 0):
                    m.next = "IDLE"
        return m
