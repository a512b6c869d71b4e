"""Turns messages into link frames."""

from amaranth import Cat, Const, Module, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from firmware_protocol import link, messages
from tools.gateware.design.wire import BYTES, HEADER, STATUS, TO_HOST, Crc, shifted

MESSAGE = wiring.Signature(
    {
        "valid": Out(1),
        "kind": Out(8),
        "length": Out(16),
        "urgent": Out(1),  # whether SIWU# is to follow it
        "taken": In(1),  # a pulse: kind, length and status count as they are now, and the body must follow
        "body": Out(BYTES),
    }
)


class Framer(wiring.Component):
    """Between frames it takes the first of `messages` that is valid."""

    def __init__(self, sources: int) -> None:
        super().__init__(
            {
                "messages": In(MESSAGE).array(sources),
                "status": In(STATUS),
                "idle": Out(1),
                "out": Out(TO_HOST),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.crc = crc = Crc()
        out = self.out
        moves = out.valid & out.ready
        m.d.comb += [crc.byte.eq(out.payload), crc.valid.eq(moves), crc.clear.eq(self.idle)]

        head = Signal(HEADER.size + STATUS.size)  # what is still to send of both
        source = Signal(range(len(self.messages)))
        body_bytes, left, urgent = Signal(16), Signal(16), Signal()
        with m.If(moves):
            m.d.sync += left.eq(left - 1)

        def after_last_byte(state: str, length: Signal | int) -> None:
            with m.If(moves & (left == 1)):
                m.d.sync += left.eq(length)
                m.next = state

        def send_head() -> None:
            m.d.comb += [out.valid.eq(1), out.payload.eq(head[-8:])]
            with m.If(out.ready):
                m.d.sync += shifted(head, 0)

        with m.FSM():
            with m.State("IDLE"):
                m.d.comb += self.idle.eq(1)
                with m.If(Cat(message.valid for message in self.messages).any()):
                    self._take(m, head, source, body_bytes, urgent)
                    m.d.sync += left.eq(link.HEADER.size)
                    m.next = "HEADER"
            with m.State("HEADER"):
                send_head()
                after_last_byte("CHECK", 1)
            with m.State("CHECK"):
                m.d.comb += [out.valid.eq(1), out.payload.eq(crc.value[:8])]
                after_last_byte("STATUS", messages.STATUS.size)
            with m.State("STATUS"):
                send_head()
                with m.If(body_bytes == 0):
                    after_last_byte("CRC", link.CRC_BYTES)
                with m.Else():
                    after_last_byte("BODY", body_bytes)
            with m.State("BODY"):
                self._forward_body(m, source)
                after_last_byte("CRC", link.CRC_BYTES)
            with m.State("CRC"):
                m.d.comb += [out.valid.eq(1), out.payload.eq(crc.value.word_select((left - 1)[:2], 8))]
                m.d.comb += [crc.valid.eq(0), out.payload[8].eq(urgent & (left == 1))]
                after_last_byte("IDLE", 0)
        return m

    def _take(self, m: Module, head: Signal, source: Signal, body_bytes: Signal, urgent: Signal) -> None:
        sequence = Signal(16)
        m.d.sync += sequence.eq(sequence + 1)
        for index, message in enumerate(self.messages):
            with (m.Elif if index else m.If)(message.valid):
                length = (message.length + messages.STATUS.size)[:16]
                header = Cat(length, sequence, message.kind, Const(int.from_bytes(link.MAGIC), 16))
                m.d.comb += message.taken.eq(1)
                m.d.sync += [
                    head.eq(Cat(self.status, header)),
                    source.eq(index),
                    body_bytes.eq(message.length),
                    urgent.eq(message.urgent),
                ]

    def _forward_body(self, m: Module, source: Signal) -> None:
        for index, message in enumerate(self.messages):
            with m.If(source == index):
                m.d.comb += [
                    self.out.valid.eq(message.body.valid),
                    self.out.payload.eq(message.body.payload),
                    message.body.ready.eq(self.out.ready),
                ]
