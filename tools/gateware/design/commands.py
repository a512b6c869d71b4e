"""Carries out commands, one at a time."""

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from firmware_protocol import messages
from firmware_protocol.dataport import MAX_CHIPS
from firmware_protocol.messages import Kind, PacketSource, Select, StreamSettings
from tools.gateware.design import timebase
from tools.gateware.design.configport import Shifter, built_in_outcome, built_in_shift
from tools.gateware.design.fifo import RecordFifo
from tools.gateware.design.framer import MESSAGE
from tools.gateware.design.parameters import Parameters
from tools.gateware.design.parser import COMMAND
from tools.gateware.design.pins import config_pins
from tools.gateware.design.wire import SHIFT_MODE, START, STREAM_SETTINGS, TRANSFER, shifted

LONGEST_BODY = messages.MAX_TRANSFERS * messages.OUTCOME.size
STREAM_BYTES = messages.START.size + messages.STREAM_SETTINGS.size
START_SETTINGS = StreamSettings()._asdict()


class Executor(wiring.Component):
    """Owns the stream. `stream` is its number or 0, and `emptied` tells that nothing of the last is left."""

    def __init__(self, parameters: Parameters) -> None:
        self._hello = parameters.hello.pack()
        self._shifter = Shifter(parameters.config_half_period, parameters.select_lines)
        self._body = RecordFifo(LONGEST_BODY, word_bytes=1, record_bytes=1)
        self._arguments = Signal(8 * STREAM_BYTES)  # the latest bytes of the payload
        self._count = Signal(range(messages.MAX_COMMAND_PAYLOAD + 1))  # bytes read, or of the hello written
        self._refused = Signal()
        super().__init__(
            {
                "command": In(COMMAND),
                "reply": Out(MESSAGE),
                "config": Out(config_pins(parameters.select_lines)),
                "timebase": Out(timebase.CONTROL),
                "emptied": In(1),
                "stream": Out(8),
                "ramp_chips": Out(range(MAX_CHIPS + 1)),  # 0 if the chips themselves are the source
                "settings": Out(STREAM_SETTINGS, init=START_SETTINGS),
                "both_edges": Out(1),
                "answers": Out(16),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.shifter, m.submodules.body = self._shifter, self._body
        wiring.connect(m, wiring.flipped(self.config), self._shifter.pins)
        wiring.connect(m, wiring.flipped(self.reply.body), self._body.bytes)
        m.d.comb += [self._body.words.first.eq(1), self.timebase.divider.eq(self.settings.divider)]
        # A valid reply is the next frame to go, so no other frame can announce it too early.
        answered = Signal.like(self.answers)
        m.d.comb += self.answers.eq(Mux(self.reply.valid, self.command.header.sequence, answered))
        m.d.sync += answered.eq(self.answers)
        with m.FSM():
            self._dispatch(m)
            self._say_hello(m)
            self._configure(m)
            self._stop_and_start(m)
            self._set_flush(m)
            self._answer(m)
        return m

    def _dispatch(self, m: Module) -> None:
        kind, length = self.command.header.kind, self.command.header.length
        entry = messages.SHIFT.size
        with m.State("IDLE"), m.If(self.command.valid & (self._body.level == 0)):
            m.d.sync += [self._count.eq(0), self._refused.eq(0)]
            with m.If((kind == Kind.HELLO) & (length == 0)):
                m.next = "HELLO"
            with m.Elif((kind == Kind.STATUS) & (length == 0)):
                m.next = "REPLY"
            with m.Elif((kind == Kind.CONFIG) & (length != 0) & (length & (messages.TRANSFER.size - 1) == 0)):
                m.d.sync += self._shifter.mode.eq(0)
                m.next = "READ_ENTRY"
            with m.Elif((kind == Kind.SHIFT) & (length > entry) & (length & (entry - 1) == 0)):
                m.next = "READ_MODE"
            with m.Elif((kind == Kind.START) & (length == messages.START.size)):
                m.next = "READ_START"
            with m.Elif((kind == Kind.STREAM) & (length == STREAM_BYTES)):
                m.next = "READ_START"
            with m.Elif((kind == Kind.FLUSH) & (length == 1)):
                m.next = "READ_FLUSH"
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
        """CONFIG and SHIFT. They differ in the size of an entry, and in who makes its bits."""
        shifter, shifting = self._shifter, self.command.header.kind == Kind.SHIFT
        mode = SHIFT_MODE(self._arguments[: 8 * messages.SHIFT_MODE.size][-SHIFT_MODE.size :])
        last = Mux(shifting, messages.SHIFT.size, messages.TRANSFER.size) - 1
        transfer = TRANSFER(self._arguments[: TRANSFER.size])
        answer = Mux(shifting, shifter.received, built_in_outcome(shifter.received))
        byte = Signal(range(messages.RECEIVED.size))  # of the answer, counting down
        m.d.comb += shifter.shift.eq(Mux(shifting, self._arguments, built_in_shift(transfer)))

        with m.State("READ_MODE"), m.If(self._read(m) & (self._count == messages.SHIFT_MODE.size - 1)):
            m.next = "CHECK_MODE"
        with m.State("CHECK_MODE"):
            with m.If(
                (mode.idle_high | mode.falling_edge | mode.two_lines <= 1) & (mode.select <= Select.HIGH)
            ):
                m.d.sync += shifter.mode.eq(mode)
                m.next = "READ_ENTRY"
            with m.Else():
                m.next = "REFUSE"
        with m.State("READ_ENTRY"), m.If(self._read(m) & (self._count & last == last)):
            m.next = "SHIFT"
        with m.State("SHIFT"):
            m.d.comb += shifter.start.eq(1)
            m.d.sync += byte.eq(Mux(shifting, messages.RECEIVED.size, messages.OUTCOME.size) - 1)
            m.next = "ANSWER"
        with m.State("ANSWER"), m.If(~shifter.busy):
            self._append(m, answer.word_select(byte, 8))
            m.d.sync += byte.eq(byte - 1)
            with m.If((byte == 0) & (self._count == self.command.header.length)):
                m.next = "REPLY"
            with m.Elif(byte == 0):
                m.next = "READ_ENTRY"

    def _set_flush(self, m: Module) -> None:
        with m.State("READ_FLUSH"), m.If(self._read(m)):
            with m.If(self.command.payload.payload == 0):
                m.next = "REFUSE"
            with m.Else():
                m.d.sync += self.settings.flush_ms.eq(self.command.payload.payload)
                m.next = "REPLY"

    def _stop_and_start(self, m: Module) -> None:
        header = self.command.header
        starting = header.kind.matches(Kind.START, Kind.STREAM)
        settings = STREAM_SETTINGS(self._arguments[: STREAM_SETTINGS.size])
        start = START(self._arguments[STREAM_SETTINGS.size :])
        ramp = (start.source == PacketSource.RAMP) & (start.ramp_chips >= 1) & (start.ramp_chips <= MAX_CHIPS)
        valid = Cat(
            *(value != 0 for value in (start.stream, start.period, settings.flush_ms, settings.divider)),
            ramp | (start.source == PacketSource.CHIPS),
            settings.falling_edge | settings.lsb_first <= 1,
            settings.delay <= messages.MAX_FRAMESYNC_DELAY,
        ).all()
        with m.State("READ_START"), m.If(self._read(m) & (self._count == header.length - 1)):
            m.next = "COMPLETE_START"
        with m.State("COMPLETE_START"):
            with m.If(header.kind == Kind.START):
                implied = STREAM_SETTINGS.const(START_SETTINGS).as_bits()
                m.d.sync += shifted(self._arguments, implied, bits=STREAM_SETTINGS.size)
            m.next = "CHECK_START"
        with m.State("CHECK_START"):
            with m.If(valid):
                m.next = "STOP"
            with m.Else():
                m.next = "REFUSE"
        with m.State("STOP"):
            m.d.sync += self.stream.eq(0)
            with m.If(self.emptied & starting):
                m.d.comb += self.timebase.restart.eq(1)
                m.d.sync += [self.timebase.period.eq(start.period), self.settings.eq(settings)]
                m.d.sync += self.both_edges.eq(header.kind == Kind.STREAM)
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
                self.reply.urgent.eq(1),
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
