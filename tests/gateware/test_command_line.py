"""`python -m tools.gateware` without the FPGA tools, which take minutes. `.ci/gateware` runs those."""

import json
from fractions import Fraction
from pathlib import Path

import pytest
from click.testing import CliRunner

from tools.gateware import boards, toolchain
from tools.gateware.__main__ import main

BITSTREAM = Path("build/gateware/biosoc_bridge.bit")
FAST = {60.0: 150.0, 53.0: 100.0, 12.8: 200.0}
"""What each clock achieves, by its constraint in MHz."""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(toolchain, "to_verilog", lambda parameters: repr(parameters.hello))
    monkeypatch.setattr(toolchain, "check_portable", lambda path: None)
    return lambda *arguments: CliRunner().invoke(main, arguments, catch_exceptions=False)


def delay_file(board, picoseconds, unregistered):
    """Every pad's wires, as nextpnr lists them."""
    wires = []
    for pin in board.pins:
        for bit in range(board.width(pin)):
            pad = f"pad_{pin}.buf.buf{bit}"
            wires += [f"{pad}/O cell/CLKI", f"cell/Q {pad}/IOLDO"]
            wires += [f"{pad}\\$IOL/INFF cell/A"] * (pin != unregistered)
    return "\n".join(f"(INTERCONNECT {wire} ({picoseconds}:0:{picoseconds}))" for wire in wires)


@pytest.fixture
def build(run, monkeypatch):
    def build(*arguments, clocks=FAST, picoseconds=100, unregistered=None, delay_lines=(127,) * 10):
        report = {
            "fmax": {str(aim): {"constraint": aim, "achieved": got} for aim, got in clocks.items()},
            "critical_paths": [{"to": "<async>", "path": [{"delay": 3.0}]}],
            "utilization": {
                key: {"used": 1, "available": 2}
                for key in ("TRELLIS_COMB", "TRELLIS_FF", "DP16KD", "EHXPLLL")
            },
        }

        def route(board, folder):
            bitstream = folder / BITSTREAM.name
            bitstream.touch()
            bitstream.with_suffix(".report.json").write_text(json.dumps(report))
            bitstream.with_suffix(".sdf").write_text(delay_file(board, picoseconds, unregistered))
            words = (f"word: IOLOGICA.DELAY.DEL_VALUE {steps:07b}\n" for steps in (0, *delay_lines))
            bitstream.with_suffix(".config").write_text("".join(words))

        monkeypatch.setattr(toolchain, "route", route)
        return run("build", *arguments)

    return build


def test_a_build_that_meets_its_timing_keeps_its_bitstream(build):
    result = build()
    assert result.exit_code == 0
    assert "ok    USB side: 150.0 MHz, needs 60\n" in result.stdout
    assert BITSTREAM.exists()


@pytest.mark.parametrize(
    ("outcome", "line"),
    [
        ({"clocks": FAST | {60.0: 59.9}}, "USB side: 59.9 MHz"),
        ({"clocks": FAST | {53.0: 52.9}}, "bus clock: 52.9 MHz"),
        ({"clocks": {60.0: 150.0, 12.8: 200.0}}, "bus clock: 0.0 MHz"),
        ({"picoseconds": 1500}, "CLKOUT to USB outputs"),
        ({"unregistered": "usb_txe_n"}, "USB inputs to registers: not registered at the pin"),
        ({"unregistered": "dataport_data"}, "hold of the dataport: not registered at the pin"),
        ({"delay_lines": (59,) * 10}, "hold of USB inputs: 1.21 ns"),
        ({"delay_lines": (127,) * 9}, "hold of USB inputs: -0.26 ns"),
    ],
)
def test_a_build_that_misses_its_timing_fails_and_leaves_no_bitstream(build, outcome, line):
    result = build(**outcome)
    assert result.exit_code == 1
    assert f"MISS  {line}" in result.stdout
    assert not BITSTREAM.exists()


def test_another_board_has_a_folder_of_its_own_and_says_which_fifo_was_built(build):
    result = build("--board", "ULX3S-25F", "--fifo", "48KiB")
    assert "has   a FIFO of 48 KiB: 1024 packets, or 6.8 ms of a full bus\n" in result.stdout
    assert "openFPGALoader -b ulx3s -f" in result.stdout
    assert list(Path().rglob("*.bit")) == [BITSTREAM.parent / "ulx3s_25f" / BITSTREAM.name]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--board ulx3s", "ulx3s_25f"),
        ("--board ulx3s_25f --fifo 128KiB", "96KiB or less"),
        ("--fifo 0", "give 48"),
    ],
)
def test_what_cannot_be_built_is_refused_before_an_earlier_bitstream_is_removed(build, arguments, message):
    build()
    result = build(*arguments.split())
    assert result.exit_code == 2
    assert message in result.stderr
    assert BITSTREAM.exists()


@pytest.mark.parametrize("board", [boards.load(name) for name in boards.names()], ids=boards.names())
def test_a_boards_plls_make_the_nominal_clocks_within_their_range_and_no_pin_serves_twice(board):
    assert (board.parameters.main_clock, board.parameters.bus_clock) == (Fraction(12_800_000), 53_000_000)
    for pll in (board.main_pll, board.bus_pll):
        assert 400e6 <= board.oscillator * pll.ratio * pll.output_divider <= 800e6
    pins = [(connector, pin) for connector, numbers in board.pins.values() for pin in numbers.split()]
    assert len(set(pins)) == len(pins)


def test_verilog_takes_the_true_clocks_and_overwrites_only_with_force(run):
    arguments = "verilog", "out.v", "--main-clock", "90M/7", "--bus-clock", "50 MHz", "--fifo", "64KiB"
    assert run(*arguments).exit_code == 0
    assert "source_clock=90000000, main_divisor=7, bus_clock=50000000" in Path("out.v").read_text()
    assert "fifo_bytes=65536" in Path("out.v").read_text()
    assert run(*arguments).exit_code == 2
    assert run(*arguments, "--force").exit_code == 0


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--main-clock=90M/0", "cannot be divided by 0"),
        ("--main-clock=0", "a main clock above 0"),
        ("--main-clock=30M", "from twice that"),
        ("--main-clock=9000M/701", "32-bit frequency"),
        ("--bus-clock=60M", "to 53000000 Hz"),
        ("--clock-latency=0", "give 1 to 8"),
        ("--fifo=47", "give 48 to"),
        ("--fifo=1GiB", "give 48 to"),
    ],
)
def test_verilog_refuses_what_cannot_be_built(run, tmp_path, option, message):
    result = run("verilog", "out.v", option)
    assert result.exit_code == 2
    assert message in result.stderr
    assert not list(tmp_path.iterdir())
