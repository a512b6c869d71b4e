"""Carries out commands, one at a time."""

from amaranth import Const, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from firmware_protocol import messages
from firmware_protocol.dataport import MAX_CHIPS
from firmware_protocol.messages import Kind, Source
from tools.gateware.design import timebase
from tools.gateware.design.configport import ConfigMaster
from tools.gateware.design.fifo import RecordFifo
from tools.gateware.design.framer import MESSAGE
from tools.gateware.design.parameters import Parameters
from tools.gateware.design.parser import COMMAND
from tools.gateware.design.pins import CONFIG_PINS
from tools.gateware.design.wire import START, TRANSFER, shifted

LONGEST_BODY = messages.MAX_TRANSFERS * messages.OUTCOME.size


class Executor(wiring.Component):
    """Owns the stream. `stream` is its number or 0, and `emptied` tells that nothing of the last is left."""

    def __init__(self, parameters: Parameters) -> None:
        self._hello = parameters.hello.pack(0)
        self._master = ConfigMaster(parameters.config_half_period)
        self._body = RecordFifo(LONGEST_BODY, word_bytes=1, record_bytes=1)
        self._arguments = Signal(START.size)  # the latest bytes of the payload
        self._count = Signal(range(messages.MAX_COMMAND_PAYLOAD + 1))  # bytes read, or of the hello written
        self._refused = Signal()
        super().__init__(
            {
                "command": In(COMMAND),
                "reply": Out(MESSAGE),
                "config": Out(CONFIG_PINS),
                "timebase": Out(timebase.CONTROL),
                "emptied": In(1),
                "stream": Out(8),
                "ramp_chips": Out(range(MAX_CHIPS + 1)),  # 0 if the chips themselves are the source
                "answers": Out(16),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.master, m.submodules.body = self._master, self._body
        wiring.connect(m, wiring.flipped(self.config), self._master.pins)
        wiring.connect(m, wiring.flipped(self.reply.body), self._body.bytes)
        m.d.comb += self._body.words.first.eq(1)
        # A valid reply is the next frame to go, so no other frame can announce it too early.
        answered = Signal.like(self.answers)
        m.d.comb += self.answers.eq(Mux(self.reply.valid, self.command.header.sequence, answered))
        m.d.sync += answered.eq(self.answers)
        with m.FSM():
            self._dispatch(m)
            self._say_hello(m)
            self._configure(m)
            self._stop_and_start(m)
            self._answer(m)
        return m

    def _dispatch(self, m: Module) -> None:
        kind, length = self.command.header.kind, self.command.header.length
        with m.State("IDLE"), m.If(self.command.valid & (self._body.level == 0)):
            m.d.sync += [self._count.eq(0), self._refused.eq(0)]
            with m.If((kind == Kind.HELLO) & (length == 0)):
                m.next = "HELLO"
            with m.Elif((kind == Kind.STATUS) & (length == 0)):
                m.next = "REPLY"
            with m.Elif((kind == Kind.CONFIG) & (length != 0) & (length & (messages.TRANSFER.size - 1) == 0)):
                m.next = "READ_TRANSFER"
            with m.Elif((kind == Kind.START) & (length == messages.START.size)):
                m.next = "READ_START"
            with m.Elif((kind == Kind.STOP) & (length == 0)):
                m.next = "STOP"
            with m.Elif((kind == Kind.SYNC) & (length == 0)):
                m.next = "SYNC"
            with m.Else():
                m.next = "REFUSE"

    def _say_hello(self, m: Module) -> None:
        hello = Const(int.from_bytes(self._hello, "little"), 8 * len(self._hello))
        with m.State("HELLO"):
            self._append(m, hello.word_select(self._count[: len(self._hello).bit_length()], 8))
            m.d.sync += self._count.eq(self._count + 1)
            with m.If(self._count == len(self._hello) - 1):
                m.next = "REPLY"

    def _configure(self, m: Module) -> None:
        master, last = self._master, messages.TRANSFER.size - 1
        with m.State("READ_TRANSFER"), m.If(self._read(m) & (self._count & last == last)):
            m.next = "TRANSFER"
        with m.State("TRANSFER"):
            m.d.comb += [master.start.eq(1), master.transfer.eq(self._arguments[: TRANSFER.size])]
            m.next = "RESULT"
        with m.State("RESULT"), m.If(~master.busy):
            self._append(m, master.outcome.result)
            m.next = "VALUE"
        with m.State("VALUE"):
            self._append(m, master.outcome.value)
            with m.If(self._count == self.command.header.length):
                m.next = "REPLY"
            with m.Else():
                m.next = "READ_TRANSFER"

    def _stop_and_start(self, m: Module) -> None:
        start, starting = START(self._arguments), self.command.header.kind == Kind.START
        ramp = (start.source == Source.RAMP) & (start.ramp_chips >= 1) & (start.ramp_chips <= MAX_CHIPS)
        with m.State("READ_START"), m.If(self._read(m) & (self._count == messages.START.size - 1)):
            m.next = "CHECK_START"
        with m.State("CHECK_START"):
            with m.If((start.stream != 0) & (start.period != 0) & (ramp | (start.source == Source.CHIPS))):
                m.next = "STOP"
            with m.Else():
                m.next = "REFUSE"
        with m.State("STOP"):
            m.d.sync += self.stream.eq(0)
            with m.If(self.emptied & starting):
                m.d.comb += self.timebase.restart.eq(1)
                m.d.sync += self.timebase.period.eq(start.period)
                m.d.sync += self.ramp_chips.eq(Mux(ramp, start.ramp_chips, 0))
                m.next = "AWAIT_SYNC"
            with m.Elif(self.emptied):
                m.next = "REPLY"
        with m.State("SYNC"):
            with m.If(self.stream == 0):
                m.next = "REPLY"
            with m.Else():
                m.d.comb += self.timebase.resync.eq(1)
                m.next = "AWAIT_SYNC"
        with m.State("AWAIT_SYNC"), m.If(self.timebase.synced):
            with m.If(starting):
                m.d.sync += self.stream.eq(start.stream)
            m.next = "REPLY"

    def _answer(self, m: Module) -> None:
        header = self.command.header
        with m.State("REFUSE"):
            m.d.sync += self._refused.eq(1)
            m.next = "REPLY"
        with m.State("REPLY"):
            m.d.comb += [
                self.reply.valid.eq(1),
                self.reply.kind.eq(Mux(self._refused, Kind.REFUSED, header.kind | messages.REPLY)),
                self.reply.length.eq(self._body.level),
            ]
            with m.If(self.reply.taken):
                m.d.comb += self.command.done.eq(1)
                m.next = "IDLE"

    def _read(self, m: Module) -> Value:
        """Take the next byte of the payload. True in the cycle in which that happens."""
        payload = self.command.payload
        m.d.comb += payload.ready.eq(1)
        with m.If(payload.valid):
            m.d.sync += [shifted(self._arguments, payload.payload), self._count.eq(self._count + 1)]
        return payload.valid

    def _append(self, m: Module, byte: Value) -> None:
        m.d.comb += [self._body.words.valid.eq(1), self._body.words.data.eq(byte)]
