"""The bridge's pins, seen from the FPGA. A board makes the clocks, and forwards the main clock."""

from amaranth import Module, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

USB_PINS = wiring.Signature(
    {
        "rxf_n": In(1, init=1),
        "txe_n": In(1, init=1),
        "rd_n": Out(1, init=1),
        "wr_n": Out(1, init=1),
        "oe_n": Out(1, init=1),
        "siwu_n": Out(1, init=1),
        "data_in": In(8),
        "data_out": Out(8),
        "data_enable": Out(1),
    }
)
DATAPORT_PINS = wiring.Signature({"clock": Out(2), "framesync": In(1), "data": In(1)})
"""`clock` is for a DDR output register: bit 0 is its level in the first half of a cycle."""


def config_pins(select_lines: int) -> wiring.Signature:
    """The configuration port. `answer` is the second data line, of chips that have one."""
    return wiring.Signature(
        {
            "clock": Out(1),
            "select": Out(select_lines, init=(1 << select_lines) - 1),
            "data_in": In(1, init=1),
            "data_out": Out(1, init=1),
            "data_enable": Out(1),
            "answer": In(1, init=1),
        }
    )


def pin_register(m: Module, pin: Signal) -> Signal:
    """`pin` as it was at the latest clock edge. With no reset and no enable, it fits an I/O cell."""
    register = Signal.like(pin, name_suffix="_register", reset_less=True)
    m.d.sync += register.eq(pin)
    return register
