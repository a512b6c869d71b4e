"""The two sources of records: the chips' dataport, and the built-in ramp."""

from amaranth import Cat, Const, Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from firmware_protocol import dataport
from firmware_protocol.messages import MAX_FRAMESYNC_DELAY
from tools.gateware.design.bus_clock import BusClock
from tools.gateware.design.fifo import words
from tools.gateware.design.pins import DATAPORT_PINS, pin_register
from tools.gateware.design.wire import STREAM_SETTINGS

WORD_BYTES = dataport.WORD.itemsize
WORD_BITS = 8 * WORD_BYTES
RECORD_WORDS = words(WORD_BITS)


class Receiver(wiring.Component):
    """Clocks the bus, and stamps each packet on it with the frame in progress at its framesync.

    A rising framesync starts a packet, whose first bit follows after the `delay` of the `settings`.
    The next may begin right after the last bit. If it begins earlier, the unfinished packet is abandoned.
    """

    def __init__(self, clock_latency: int) -> None:
        self._clock_latency = clock_latency
        super().__init__(
            {
                "pins": Out(DATAPORT_PINS),
                "settings": In(STREAM_SETTINGS),
                "frame": In(WORD_BITS),
                "words": Out(RECORD_WORDS),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        settings = self.settings
        m.submodules.clock = clock = BusClock(self._clock_latency)
        m.d.comb += [
            clock.divider.eq(settings.divider),
            clock.falling_edge.eq(settings.falling_edge),
            self.pins.clock.eq(clock.halves),
        ]
        framesync, bit = pin_register(m, self.pins.framesync), pin_register(m, self.pins.data)
        was_high, earlier = Signal(), Signal(MAX_FRAMESYNC_DELAY)
        rises = Cat(framesync & ~was_high, earlier)  # now, and at each edge before

        word = Signal(WORD_BITS - 1)
        whole = Cat(bit, word)
        turned = Cat(whole[:16][::-1], whole[16:][::-1])
        bits_left = Signal(range(dataport.PACKET_BITS))
        m.d.sync += [self.words.valid.eq(0), self.words.first.eq(0)]
        with m.If(clock.sampled):
            m.d.sync += [was_high.eq(framesync), earlier.eq(rises), word.eq(whole)]
            with m.If(rises.bit_select(settings.delay[:4], 1)):
                m.d.sync += bits_left.eq(dataport.PACKET_BITS - 1)
                m.d.sync += [self.words.valid.eq(1), self.words.first.eq(1), self.words.data.eq(self.frame)]
            with m.Elif(bits_left != 0):
                m.d.sync += bits_left.eq(bits_left - 1)
                with m.If(bits_left & (WORD_BITS - 1) == 1):
                    m.d.sync += self.words.valid.eq(1)
                    m.d.sync += self.words.data.eq(Mux(settings.lsb_first[0], turned, whole))
        return m


class Ramp(wiring.Component):
    """After each `begin`, the records that `chips` chips would send if they played `dataport.ramp`."""

    def __init__(self) -> None:
        super().__init__(
            {
                "begin": In(1),
                "chips": In(range(dataport.MAX_CHIPS + 1)),
                "frame": In(WORD_BITS),
                "sync": In(16),
                "words": Out(RECORD_WORDS),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        chip = Signal.like(self.chips, init=dataport.MAX_CHIPS)
        index = Signal(range(dataport.PACKET_WORDS + 1))
        count = Signal(range(2 * dataport.FULL_SCALE))

        with m.If(self.begin):
            m.d.sync += [chip.eq(0), index.eq(0), count.eq(self.frame)]
        with m.Elif(chip < self.chips):
            m.d.comb += self.words.valid.eq(1)
            m.d.sync += index.eq(index + 1)
            with m.If(index == 0):
                m.d.comb += [self.words.first.eq(1), self.words.data.eq(self.frame)]
            with m.Elif(index == 1):
                counter = (self.frame - self.sync)[:16]
                m.d.comb += self.words.data.eq(Cat(counter, chip[:4], Const(dataport.MARKER, 12)))
            with m.Else():
                m.d.comb += self.words.data.eq((count - dataport.FULL_SCALE) << dataport.DAC_BITS)
                m.d.sync += count.eq(count + dataport.RAMP_SPACING)
            with m.If(index == dataport.PACKET_WORDS):
                m.d.sync += [chip.eq(chip + 1), index.eq(0)]
        return m
