"""The master of the chips' configuration port: a shifter that knows nothing of the frame that it carries."""

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from firmware_protocol.configport import BUILT_IN
from firmware_protocol.messages import MAX_RECEIVED_BITS, MAX_SENT_BITS, Result, Select
from tools.gateware.design.pins import config_pins, pin_register
from tools.gateware.design.wire import SHIFT, SHIFT_MODE, shifted


class Shifter(wiring.Component):
    """`start` runs `shift` in `mode`. Once `busy` has fallen, `received` holds until the next start.

    Each state lasts half a cycle of the port's clock. Both inputs must hold while it is busy.
    """

    def __init__(self, half_period: int, select_lines: int) -> None:
        self._half_period = half_period
        super().__init__(
            {
                "pins": Out(config_pins(select_lines)),
                "start": In(1),
                "mode": In(SHIFT_MODE),
                "shift": In(SHIFT),
                "busy": Out(1),
                "received": Out(MAX_RECEIVED_BITS),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        pins, mode, shift = self.pins, self.mode, self.shift
        idle_high, falling_edge, two_lines = mode.idle_high[0], mode.falling_edge[0], mode.two_lines[0]
        line = Mux(two_lines, pin_register(m, pins.answer), pin_register(m, pins.data_in))
        inactive = (mode.select != Select.HIGH).replicate(len(pins.select))
        chosen = Cat(
            (shift.line == index) & (mode.select != Select.NONE) for index in range(len(pins.select))
        )
        bits, to_send, to_receive = Signal(MAX_SENT_BITS), Signal(8), Signal(8)

        wait = Signal(range(self._half_period))
        step = self.busy & (wait == 0)
        m.d.sync += wait.eq(Mux(self.busy & ~step, wait - 1, self._half_period - 1))

        sampled = Signal()  # the pin's register shows the line at the clock's latest edge
        m.d.sync += sampled.eq(0)
        with m.If(sampled):
            m.d.sync += shifted(self.received, line, bits=1)

        with m.FSM() as fsm:
            with m.State("IDLE"), m.If(self.start):
                m.d.sync += [bits.eq(shift.bits), to_send.eq(shift.sent), to_receive.eq(shift.received)]
                m.d.sync += [pins.clock.eq(idle_high), pins.select.eq(inactive), self.received.eq(0)]
                m.next = "SELECT"
            with m.State("SELECT"), m.If(step):
                m.d.sync += pins.select.eq(inactive ^ chosen)
                m.next = "CHANGE"
            with m.State("CHANGE"), m.If(step):
                # The enable is a register: a comparison would glitch, and drive against a chip's answer.
                m.d.sync += pins.data_out.eq(bits[-1] | (to_send == 0))
                m.d.sync += pins.data_enable.eq(two_lines | (to_send != 0))
                with m.If((to_send == 0) & (to_receive == 0)):
                    m.d.sync += pins.clock.eq(idle_high)
                    m.next = "DESELECT"
                with m.Else():
                    m.d.sync += pins.clock.eq(falling_edge)
                    m.next = "SAMPLE"
            with m.State("SAMPLE"), m.If(step):
                m.d.sync += pins.clock.eq(~falling_edge)
                with m.If(to_send != 0):
                    m.d.sync += [shifted(bits, 0, bits=1), to_send.eq(to_send - 1)]
                with m.Else():
                    m.d.sync += [sampled.eq(1), to_receive.eq(to_receive - 1)]
                m.next = "CHANGE"
            with m.State("DESELECT"), m.If(step):
                m.d.sync += pins.select.eq(inactive)
                m.next = "IDLE"
        m.d.comb += self.busy.eq(~fsm.ongoing("IDLE"))
        return m


def built_in_shift(transfer: data.View) -> Value:
    """The shift for a `transfer` of the CONFIG command, in the frame of `configport.BUILT_IN`."""
    fields = Cat(transfer.value, transfer.address[:7], transfer.chip[:4], transfer.write[0])
    request = Cat(fields.xor(), fields, Const(0, 1))
    counts = Const(BUILT_IN.read_answer.width(), 8), Const(len(request), 8)
    return Cat(Const(0, MAX_SENT_BITS - len(request)), request, *counts, Const(0, 8))


def built_in_outcome(received: Value) -> Value:
    """The result and the value, as two bytes, that the `received` bits of such a shift mean."""
    start_bit, value, with_parity = received[10], received[2:10], received[1:10]
    result = Mux(start_bit, Result.NO_ANSWER, Mux(with_parity.xor(), Result.BAD_PARITY, Result.DONE))
    return Cat(Mux(start_bit, 0, value), result)
