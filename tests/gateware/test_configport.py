"""The configuration port's pins, with a clock that is divided as on a board."""

from itertools import groupby

import pytest
from amaranth.sim import Simulator

from firmware_protocol.messages import Select, ShiftMode
from tools.gateware.design.configport import Shifter
from tools.gateware.design.parameters import Parameters

HALF_PERIOD = 3


@pytest.mark.parametrize(("bus_clock", "half_period"), [(53_000_000, 265), (48_100_000, 241)])
def test_the_clock_is_the_fastest_within_100_khz_and_the_hello_reports_it(bus_clock, half_period):
    parameters = Parameters(bus_clock=bus_clock)
    assert parameters.config_half_period == half_period
    assert parameters.hello.config_clock == bus_clock // (2 * half_period) <= 100_000


def diagram(mode, line=1, answer="1111111111111"):
    """Clock, data and the two selects in each half cycle, as 101 is sent and two bits are received."""
    shifter, cycles, received = Shifter(HALF_PERIOD, select_lines=2), [], []
    pins = shifter.pins

    async def bench(ctx):
        ctx.set(shifter.mode, mode._asdict())
        ctx.set(shifter.shift, {"line": line, "sent": 3, "received": 2, "bits": 0b101 << 37})
        ctx.set(shifter.start, 1)
        await ctx.tick()
        ctx.set(shifter.start, 0)
        while ctx.get(shifter.busy):
            ctx.set(pins.answer if mode.two_lines else pins.data_in, int(answer[len(cycles) // HALF_PERIOD]))
            data = ctx.get(pins.data_out) if ctx.get(pins.data_enable) else "-"
            cycles.append(f"{ctx.get(pins.clock)}{data}{ctx.get(pins.select):02b}")
            await ctx.tick()
        cycles.extend([f"{cycles[-1][:2]}{ctx.get(pins.select):02b}"] * HALF_PERIOD)
        received.append(ctx.get(shifter.received))

    simulator = Simulator(shifter)
    simulator.add_clock(1e-6)
    simulator.add_testbench(bench)
    simulator.run()
    assert all(len(list(run)) % HALF_PERIOD == 0 for _, run in groupby(cycles))
    return *map("".join, zip(*cycles[::HALF_PERIOD], strict=True)), received[0]


@pytest.mark.parametrize(
    ("idle_high", "falling_edge", "clock"),
    [(0, 0, "00010101010100"), (0, 1, "00101010101000"), (1, 0, "11010101010111"), (1, 1, "11101010101011")],
)
def test_in_all_four_modes_a_bit_is_steady_on_both_sides_of_its_edge(idle_high, falling_edge, clock):
    answer = "0000000010010"  # 1 and then 0, but only until the edge
    assert diagram(ShiftMode(idle_high, falling_edge), answer=answer) == (
        clock,
        "--110011------",
        "11111111111111",
        "11111111111111",
        0b10,
    )


def test_with_two_lines_the_bridge_keeps_driving_and_listens_on_the_second():
    _, data, *_, received = diagram(ShiftMode(two_lines=1), answer="1111111101101")
    assert (data, received) == ("--110011111111", 0b01)


@pytest.mark.parametrize(
    ("select", "line", "levels"),
    [
        (Select.LOW, 1, ("10000000000001", "11111111111111")),
        (Select.HIGH, 0, ("00000000000000", "01111111111110")),
        (Select.LOW, 2, ("11111111111111", "11111111111111")),
    ],
)
def test_only_the_chosen_select_is_active_and_it_encloses_the_clock(select, line, levels):
    assert diagram(ShiftMode(select=select), line)[2:4] == levels
