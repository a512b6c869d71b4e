"""The FIFOs of a stream's records and triggers, and the messages made from them."""

from amaranth import Module, Mux, ResetInserter, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from firmware_protocol import messages
from firmware_protocol.messages import RECORD_BYTES, Kind
from tools.gateware.design.fifo import RecordFifo, words
from tools.gateware.design.framer import MESSAGE
from tools.gateware.design.packets import RECORD_WORDS, WORD_BYTES
from tools.gateware.design.parameters import Parameters
from tools.gateware.design.wire import TRIGGER

LONGEST_BODY = messages.MAX_RECORDS * RECORD_BYTES
HEARTBEAT_MILLISECONDS = round(messages.HEARTBEAT_SECONDS * 1000 / 2)
"""Half of what the link allows, which leaves time for a frame that is in the way."""


class DataQueue(wiring.Component):
    """The deep FIFO, its counts, and the decision when a DATA frame is due.

    A FIFO that fills is emptied early, but without SIWU#, since each short packet ends one of the host's reads.
    `empty` discards the records, and `restart` zeroes the counts. `waiting` is right as any frame is taken.
    """

    def __init__(self, parameters: Parameters) -> None:
        self._capacity = parameters.fifo_bytes
        self._millisecond = parameters.cycles(0.001)
        super().__init__(
            {
                "records": In(RECORD_WORDS),
                "running": In(1),
                "empty": In(1),
                "restart": In(1),
                "flush_ms": In(8),
                "triggers_taken": In(1),
                "message": Out(MESSAGE),
                "dropped": Out(32),
                "waiting": Out(32),
                "high_water": Out(32),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        fifo, message = RecordFifo(self._capacity, WORD_BYTES, RECORD_BYTES), self.message
        m.submodules.fifo = ResetInserter(self.empty)(fifo)
        wiring.connect(m, wiring.flipped(message.body), fifo.bytes)
        with m.If(self.running):
            wiring.connect(m, wiring.flipped(self.records), fifo.words)

        flush, heartbeat = self._timers(m)
        unflushed = Signal()  # a frame has gone to the FTDI chip with no SIWU# after it
        with m.If(message.taken | self.triggers_taken | ~self.running):
            m.d.sync += unflushed.eq(self.running & ~(message.taken & message.urgent))

        due = heartbeat | (flush & (unflushed | (fifo.level != 0)))
        plenty = fifo.level >= min(LONGEST_BODY, max(self._capacity // 4, 1))
        m.d.comb += [
            message.valid.eq(self.running & (due | plenty)),
            message.urgent.eq(due & (fifo.level <= LONGEST_BODY)),
            message.kind.eq(Kind.DATA),
            message.length.eq(Mux(fifo.level > LONGEST_BODY, LONGEST_BODY, fifo.level)),
            self.waiting.eq(Mux(message.taken, fifo.level - message.length, fifo.level)),
        ]

        with m.If(fifo.dropped):
            m.d.sync += self.dropped.eq(self.dropped + 1)
        with m.If(fifo.level > self.high_water):
            m.d.sync += self.high_water.eq(fifo.level)
        with m.If(self.restart):
            m.d.sync += [self.dropped.eq(0), self.high_water.eq(0)]
        return m

    def _timers(self, m: Module) -> tuple[Signal, Signal]:
        """Whether the flush interval has passed since the latest urgent frame, and the heartbeat's too."""
        cycles, milliseconds = Signal(range(self._millisecond)), Signal(8)
        flush, heartbeat = Signal(), Signal()
        m.d.sync += [
            cycles.eq(cycles + 1),
            flush.eq(milliseconds >= self.flush_ms),
            heartbeat.eq(flush & (milliseconds >= HEARTBEAT_MILLISECONDS)),
        ]
        with m.If(cycles == self._millisecond - 1):
            m.d.sync += [cycles.eq(0), milliseconds.eq(milliseconds + ~milliseconds.all())]
        with m.If((self.message.taken & self.message.urgent) | ~self.running):
            m.d.sync += [cycles.eq(0), milliseconds.eq(0), flush.eq(0), heartbeat.eq(0)]
        return flush, heartbeat


class TriggerQueue(wiring.Component):
    """Entries that wait for a TRIGGER frame. One that finds no room is lost, and the next index shows it."""

    def __init__(self, parameters: Parameters) -> None:
        self._capacity = min(parameters.trigger_entries * messages.TRIGGER.size, LONGEST_BODY)
        super().__init__(
            {"entries": In(words(TRIGGER.size)), "running": In(1), "empty": In(1), "message": Out(MESSAGE)}
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        fifo = RecordFifo(self._capacity, messages.TRIGGER.size, messages.TRIGGER.size)
        m.submodules.fifo = ResetInserter(self.empty)(fifo)
        wiring.connect(m, wiring.flipped(self.entries), fifo.words)
        wiring.connect(m, wiring.flipped(self.message.body), fifo.bytes)
        m.d.comb += [
            self.message.valid.eq(self.running & (fifo.level != 0)),
            self.message.kind.eq(Kind.TRIGGER),
            self.message.length.eq(fifo.level),
        ]
        return m
