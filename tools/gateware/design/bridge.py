"""The whole bridge."""

from amaranth import ClockDomain, DomainRenamer, Module, Signal
from amaranth.lib import fifo, wiring
from amaranth.lib.wiring import In, Out, connect, flipped

from firmware_protocol import messages
from tools.gateware.design.commands import Executor
from tools.gateware.design.framer import Framer
from tools.gateware.design.ft245 import Ft245
from tools.gateware.design.packets import Ramp, Receiver
from tools.gateware.design.parameters import Parameters
from tools.gateware.design.parser import Parser
from tools.gateware.design.pins import DATAPORT_PINS, USB_PINS, config_pins
from tools.gateware.design.streaming import DataQueue, TriggerQueue
from tools.gateware.design.timebase import Timebase
from tools.gateware.design.triggers import Triggers

CROSSING_DEPTH = 16


def clock_domains() -> list[ClockDomain]:
    """What a `Bridge` runs on. The three clocks need not be related.

    `sync` is the dataport's undivided clock, and carries nearly everything. `main` is the chips' main clock.
    `usb` is CLKOUT, which may stop: then only bytes stop, while frames and losses are still counted.
    """
    return [ClockDomain("sync"), ClockDomain("main"), ClockDomain("usb", reset_less=True)]


class Bridge(wiring.Component):
    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        super().__init__(
            {
                "usb": Out(USB_PINS),
                "dataport": Out(DATAPORT_PINS),
                "config": Out(config_pins(parameters.select_lines)),
                "chip_sync": Out(1),
                "triggers": In(parameters.trigger_inputs),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        parameters = self._parameters
        m.submodules.parser = parser = Parser(parameters.cycles(messages.COMMAND_GAP_SECONDS))
        m.submodules.executor = executor = Executor(parameters)
        m.submodules.timebase = timebase = Timebase(parameters)
        m.submodules.trigger_inputs = triggers = Triggers(parameters.trigger_inputs)
        m.submodules.trigger_queue = trigger_queue = TriggerQueue(parameters)
        m.submodules.data_queue = data_queue = DataQueue(parameters)
        by_priority = [executor.reply, trigger_queue.message, data_queue.message]
        m.submodules.framer = framer = Framer(len(by_priority))

        m.submodules.host = self._host_side(parser, framer)
        m.submodules.sources = self._sources(executor, timebase, data_queue)
        connect(m, parser.command, executor.command)
        connect(m, executor.timebase, timebase.control)
        connect(m, executor.config, flipped(self.config))
        connect(m, triggers.entries, trigger_queue.entries)
        for message, slot in zip(by_priority, framer.messages, strict=True):
            connect(m, message, slot)

        running, empty = Signal(), Signal()
        # A frame that has begun keeps its body, so the FIFOs are emptied only between frames.
        m.d.comb += [running.eq(executor.stream != 0), empty.eq(~running & framer.idle)]
        m.d.comb += [part.running.eq(running) for part in (timebase, triggers, trigger_queue, data_queue)]
        m.d.comb += [part.eq(empty) for part in (trigger_queue.empty, data_queue.empty, executor.emptied)]
        m.d.comb += [part.restart.eq(executor.timebase.restart) for part in (triggers, data_queue)]
        m.d.comb += [
            self.chip_sync.eq(timebase.sync_pin),
            triggers.pins.eq(self.triggers),
            triggers.both_edges.eq(executor.both_edges),
            data_queue.flush_ms.eq(executor.settings.flush_ms),
            data_queue.triggers_taken.eq(trigger_queue.message.taken),
            triggers.ending.eq(timebase.ending),
            triggers.frame.eq(timebase.frame),
        ]

        status = messages.Status(
            *messages.VERSION,
            stream=executor.stream,
            inputs=triggers.levels,
            answers=executor.answers,
            triggers=triggers.count,
            frame=timebase.frame,
            sync=timebase.sync,
            dropped=data_queue.dropped,
            waiting=data_queue.waiting,
            high_water=data_queue.high_water,
        )
        m.d.comb += [framer.status[name].eq(value) for name, value in status._asdict().items()]
        return m

    def _host_side(self, parser: Parser, framer: Framer) -> Module:
        m, ft245 = Module(), Ft245()
        inward = fifo.AsyncFIFO(width=8, depth=CROSSING_DEPTH, w_domain="usb", r_domain="sync")
        outward = fifo.AsyncFIFO(width=9, depth=CROSSING_DEPTH, w_domain="sync", r_domain="usb")
        m.submodules.ft245 = DomainRenamer("usb")(ft245)
        m.submodules.inward, m.submodules.outward = inward, outward
        connect(m, ft245.pins, flipped(self.usb))
        connect(m, ft245.from_host, inward.w_stream)
        connect(m, inward.r_stream, parser.from_host)
        connect(m, framer.out, outward.w_stream)
        connect(m, outward.r_stream, ft245.to_host)
        return m

    def _sources(self, executor: Executor, timebase: Timebase, queue: DataQueue) -> Module:
        m = Module()
        m.submodules.receiver = receiver = Receiver(self._parameters.clock_latency)
        m.submodules.ramp = ramp = Ramp()
        connect(m, receiver.pins, flipped(self.dataport))
        m.d.comb += [
            receiver.settings.eq(executor.settings),
            receiver.frame.eq(timebase.frame),
            ramp.frame.eq(timebase.frame),
            ramp.sync.eq(timebase.sync),
            ramp.begin.eq(timebase.begun),
            ramp.chips.eq(executor.ramp_chips),
        ]
        with m.If(executor.ramp_chips == 0):
            connect(m, receiver.words, queue.records)
        with m.Else():
            connect(m, ramp.words, queue.records)
        return m
