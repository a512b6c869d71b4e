"""A FIFO that takes a record whole or not at all."""

from amaranth import Module, Mux, Signal, Value
from amaranth.lib import memory, wiring
from amaranth.lib.wiring import In, Out

from tools.gateware.design.wire import BYTES, shifted


def words(width: int) -> wiring.Signature:
    """The words of records from a source that cannot wait. `first` abandons an unfinished record."""
    return wiring.Signature({"valid": Out(1), "first": Out(1), "data": Out(width)})


class RecordFifo(wiring.Component):
    """Records go in as words and come out as bytes, most significant first.

    `level` is the number of bytes still to come out. It counts a record from the cycle after its last
    word. `dropped` pulses with the first word of a record for which there is no room.
    """

    def __init__(self, capacity: int, word_bytes: int, record_bytes: int) -> None:
        self._capacity, self._word_bytes, self._record_bytes = capacity, word_bytes, record_bytes
        # A whole number of records, so that none is split where the addresses wrap.
        self._depth = capacity // record_bytes * record_bytes // word_bytes
        super().__init__(
            {
                "words": In(words(8 * word_bytes)),
                "bytes": Out(BYTES),
                "level": Out(range(capacity + 1)),
                "dropped": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.storage = storage = memory.Memory(shape=8 * self._word_bytes, depth=self._depth, init=[])
        completes = self._write(m, storage.write_port())
        self._read(m, storage.read_port())
        leaves = self.bytes.valid & self.bytes.ready
        m.d.sync += self.level.eq(self.level + Mux(completes, self._record_bytes, 0) - leaves)
        return m

    def _after(self, address: Signal, step: int) -> Value:
        return Mux(address == self._depth - step, 0, address + step)

    def _write(self, m: Module, port: memory.WritePort) -> Signal:
        """Store each record beyond the finished ones. Returns the pulse that adds it to them."""
        record_words = self._record_bytes // self._word_bytes
        end = Signal.like(port.addr)
        stored = Signal(range(record_words + 1))  # words of the unfinished record
        completes = Signal()
        index = Mux(self.words.first, 0, stored)
        fits = self.level <= self._capacity - self._record_bytes

        m.d.comb += [port.addr.eq(end + index), port.data.eq(self.words.data)]
        with m.If(self.words.valid):
            with m.If(self.words.first & ~fits):
                m.d.comb += self.dropped.eq(1)
                m.d.sync += stored.eq(0)
            with m.Elif(self.words.first | (stored != 0)):
                m.d.comb += port.en.eq(1)
                m.d.sync += stored.eq(index + 1)
                with m.If(index == record_words - 1):
                    m.d.comb += completes.eq(1)
                    m.d.sync += [stored.eq(0), end.eq(self._after(end, record_words))]
        return completes

    def _read(self, m: Module, port: memory.ReadPort) -> None:
        """Hand out one word at a time, from a register: the path through a deep memory is long."""
        word = Signal.like(port.data)
        left = Signal(range(self._word_bytes + 1))
        fetched = Signal()  # the port shows a finished word
        m.d.sync += fetched.eq(self.level > left)
        m.d.comb += [self.bytes.valid.eq(left != 0), self.bytes.payload.eq(word[-8:])]
        with m.If((left == 0) & fetched):
            m.d.sync += [word.eq(port.data), left.eq(self._word_bytes)]
            m.d.sync += [port.addr.eq(self._after(port.addr, 1)), fetched.eq(0)]
        with m.Elif(self.bytes.valid & self.bytes.ready):
            m.d.sync += [shifted(word, 0), left.eq(left - 1)]
