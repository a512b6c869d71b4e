"""The bridge in a Lattice ECP5: its PLLs and I/O cells. All that is not portable is here."""

from amaranth import ClockSignal, Elaboratable, Instance, Module, Signal, Value
from amaranth.build import Attrs, Clock, Pins, Resource
from amaranth.lib import cdc, io
from amaranth.vendor import LatticeECP5Platform

from tools.gateware.boards import Board, Pll
from tools.gateware.design.bridge import Bridge, clock_domains

USB_CLOCK = 60_000_000
HOLD_DELAY_STEPS = 127
"""All of an I/O cell's delay line. nextpnr's preset for a hold time of zero is the same 59 on every device."""

SIGNALS = {
    # name: direction, pull
    "usb_clkout": ("i", "DOWN"),
    "usb_data": ("io", "NONE"),
    "usb_rxf_n": ("i", "UP"),
    "usb_txe_n": ("i", "UP"),
    "usb_rd_n": ("o", "NONE"),
    "usb_wr_n": ("o", "NONE"),
    "usb_siwu_n": ("o", "NONE"),
    "usb_oe_n": ("o", "NONE"),
    "main_clock": ("o", "NONE"),
    "chip_sync": ("o", "NONE"),
    "dataport_framesync": ("i", "DOWN"),
    "dataport_data": ("i", "DOWN"),
    "bus_clock": ("o", "NONE"),
    "config_clock": ("o", "NONE"),
    "config_data": ("io", "UP"),
    "config_answer": ("i", "UP"),
    "config_select": ("o", "NONE"),
    "triggers": ("i", "DOWN"),
}


def make_platform(board: Board) -> LatticeECP5Platform:
    """The `board`'s platform, with a resource for each of our signals."""
    platform = board.platform()
    for name, (direction, pull) in SIGNALS.items():
        connector, numbers = board.pins[name]
        kind, _, index = connector.rpartition("_")
        clock = [Clock(USB_CLOCK)] if name == "usb_clkout" else []
        pins = Pins(numbers, conn=(kind, index), dir=direction)
        platform.add_resources([Resource(name, 0, pins, *clock, Attrs(IO_TYPE="LVCMOS33", PULLMODE=pull))])
    return platform


# Moves the flip-flops next to the fast pins into their I/O cells, where no routing adds to their delay.
# `io.FFBuffer` would too, but on this family it drives active-low strobes low until the first clock edge.
PACK_PIN_REGISTERS = """
    select -set inputs t:DELAYG c:pad_dataport_* %u %co1:+[Z,O] %co1:+[DI]
    select -set outputs c:pad_usb_* c:pad_chip_sync* %u %ci1:+[I] %ci1:+[Q]
    setattr -set syn_useioff 1 @inputs @outputs %u t:TRELLIS_FF %i
"""


class Top(Elaboratable):
    """The bridge, joined to the clocks and pins of a `board`."""

    def __init__(self, board: Board) -> None:
        self._board = board

    def elaborate(self, platform: LatticeECP5Platform) -> Module:
        m = Module()
        m.submodules.bridge = bridge = Bridge(self._board.parameters)
        self._make_clocks(m, platform, bridge.dataport.clock)

        usb, config = bridge.usb, bridge.config
        usb_data, config_data = _pad(m, platform, "usb_data"), _pad(m, platform, "config_data")
        for pad, pins in ((usb_data, usb), (config_data, config)):
            m.d.comb += [pad.o.eq(pins.data_out), pad.oe.eq(pins.data_enable)]
        m.d.comb += [
            usb.data_in.eq(_held(m, usb_data.i)),
            usb.rxf_n.eq(_held(m, _pad(m, platform, "usb_rxf_n").i)),
            usb.txe_n.eq(_held(m, _pad(m, platform, "usb_txe_n").i)),
            _pad(m, platform, "usb_rd_n").o.eq(usb.rd_n),
            _pad(m, platform, "usb_wr_n").o.eq(usb.wr_n),
            _pad(m, platform, "usb_oe_n").o.eq(usb.oe_n),
            _pad(m, platform, "usb_siwu_n").o.eq(usb.siwu_n),
            bridge.dataport.framesync.eq(_pad(m, platform, "dataport_framesync").i),
            bridge.dataport.data.eq(_pad(m, platform, "dataport_data").i),
            _pad(m, platform, "chip_sync").o.eq(bridge.chip_sync),
            _pad(m, platform, "config_clock").o.eq(config.clock),
            _pad(m, platform, "config_select").o.eq(config.select),
            config.answer.eq(_pad(m, platform, "config_answer").i),
            config.data_in.eq(config_data.i),
            bridge.triggers.eq(_pad(m, platform, "triggers").i),
        ]
        return m

    def _make_clocks(self, m: Module, platform: LatticeECP5Platform, bus_clock: Value) -> None:
        m.domains += clock_domains()
        oscillator = _pad(m, platform, platform.default_clk).i
        locked = _pll(m, oscillator, "sync", self._board.bus_pll) & _pll(
            m, oscillator, "main", self._board.main_pll
        )
        m.submodules += [cdc.ResetSynchronizer(~locked, domain=domain) for domain in ("sync", "main")]
        m.d.comb += ClockSignal("usb").eq(_pad(m, platform, "usb_clkout").i)
        # The main clock leaves inverted, so that sync changes half a cycle away from the chips' rising edge.
        for name, domain, halves in (("bus_clock", "sync", bus_clock), ("main_clock", "main", 0b10)):
            m.submodules[f"pad_{name}"] = pad = io.DDRBuffer(
                "o", platform.request(name, dir="-"), o_domain=domain
            )
            m.d.comb += pad.o.eq(halves)


def _pad(m: Module, platform: LatticeECP5Platform, name: str) -> io.Buffer:
    port = platform.request(name, dir="-")
    m.submodules[f"pad_{name}"] = pad = io.Buffer(port.direction, port)
    return pad


def _held(m: Module, pins: Value) -> Signal:
    """Delays inputs to match the clock tree, since the FTDI chip may change them right at the clock edge."""
    delayed = Signal(len(pins))
    for pin, output in zip(pins, delayed, strict=True):
        m.submodules += Instance(
            "DELAYG", p_DEL_MODE="USER_DEFINED", p_DEL_VALUE=HOLD_DELAY_STEPS, i_A=pin, o_Z=output
        )
    return delayed


def _pll(m: Module, oscillator: Value, domain: str, pll: Pll) -> Signal:
    """Clocks `domain`. Returns whether the PLL has locked."""
    feedback, locked = Signal(name=f"{domain}_feedback"), Signal(name=f"{domain}_locked")
    m.submodules[f"{domain}_pll"] = Instance(
        "EHXPLLL",
        # The loop filter as `ecppll` sets it.
        a_ICP_CURRENT="12",
        a_LPF_RESISTOR="8",
        a_MFG_ENABLE_FILTEROPAMP="1",
        a_MFG_GMCREF_SEL="2",
        p_FEEDBK_PATH="CLKOP",
        p_CLKI_DIV=pll.input_divider,
        p_CLKFB_DIV=1,
        p_CLKOP_ENABLE="ENABLED",
        p_CLKOP_DIV=pll.multiplier,
        p_CLKOP_CPHASE=pll.multiplier - 1,
        p_CLKOS_ENABLE="ENABLED",
        p_CLKOS_DIV=pll.output_divider,
        p_CLKOS_CPHASE=pll.output_divider - 1,
        i_RST=0,
        i_STDBY=0,
        i_CLKI=oscillator,
        i_CLKFB=feedback,
        o_CLKOP=feedback,
        o_CLKOS=ClockSignal(domain),
        o_LOCK=locked,
    )
    return locked
