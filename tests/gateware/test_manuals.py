"""The bytes, layouts and pins in the pages on the link protocol and the gateware are those of the code."""

import re
import struct
import tomllib
from pathlib import Path

import pytest

from biosoc_host.emulator.options import Options
from biosoc_host.emulator.port import EmulatorPort
from firmware_protocol import dataport, messages
from firmware_protocol.link import Frame, FrameParser, encode_frame
from firmware_protocol.messages import (
    Hello,
    Kind,
    Shift,
    ShiftMode,
    Start,
    Status,
    StreamSettings,
    Transfer,
    TransferOutcome,
    Trigger,
)
from firmware_protocol.profile import default_profile
from firmware_protocol.wire import parse_wire
from tools.gateware import boards
from tools.gateware.ecp5 import SIGNALS

DOCS = Path(__file__).parents[2] / "docs"
SPECIFICATION = (DOCS / "reference/link-protocol.md").read_text("utf-8")
EXAMPLES = [
    bytes.fromhex("".join(re.findall(r"^\w\w(?: \w\w)*", block, re.MULTILINE)))
    for block in re.findall(r"```text\n(B5 0C.*?)```", SPECIFICATION, re.DOTALL)
]


def status(**fields):
    return messages.STATUS.pack(*Status(*messages.VERSION, *[0] * 9)._replace(**fields))


def crc_as_specified(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xEDB88320 * (crc & 1)
    return crc ^ 0xFFFFFFFF


def test_the_examples_mean_what_their_notes_say():
    hello = Hello(12_800_000, 1, 53_000_000, 100_000, 262_144, 4, 4).pack()
    record = (1).to_bytes(4) + dataport.to_bytes(dataport.pack([0], [1], dataport.ramp([0], 1, 1)))
    streaming = {"stream": 7, "answers": 3, "high_water": 48}
    trigger = Trigger(frame=500, index=0, rose=0b100, levels=0b100).pack()
    start = messages.START.pack(*Start(7, messages.PacketSource.RAMP, 1, 25_600))
    meant = [
        Frame(Kind.HELLO, 1, b""),
        Frame(Kind.HELLO | messages.REPLY, 0, status(answers=1) + hello),
        Frame(Kind.CONFIG, 2, bytes([*Transfer(1, 0, 3, 0xA5), *Transfer(0, 5, 3)])),
        Frame(Kind.CONFIG | messages.REPLY, 1, status(answers=2) + bytes([0, 0xA5, 1, 0])),
        Frame(Kind.STREAM, 3, start + bytes(StreamSettings(divider=150))),
        Frame(Kind.DATA, 4, status(frame=1, **streaming) + record),
        Frame(Kind.TRIGGER, 504, status(frame=501, inputs=0b100, triggers=1, **streaming) + trigger),
    ]
    assert [encode_frame(*frame) for frame in meant] == EXAMPLES
    assert FrameParser(messages.MAX_BRIDGE_PAYLOAD).feed(b"".join(EXAMPLES)) == meant


def test_the_examples_carry_the_crc_that_the_text_describes():
    assert crc_as_specified(b"123456789") == 0xCBF43926
    for frame in EXAMPLES:
        assert frame[7] == crc_as_specified(frame[:7]) & 0xFF
        assert int.from_bytes(frame[-4:]) == crc_as_specified(frame[:-4])


def test_the_emulator_answers_the_example_commands_with_the_example_replies():
    port = EmulatorPort(Options.parse("emu:pace=free"), default_profile())
    for command, reply in (EXAMPLES[0:2], EXAMPLES[2:4]):
        port.write(command)
        assert port.read(1.0) == reply


@pytest.mark.parametrize(
    ("codes", "names", "offset"),
    [
        (messages.STATUS.format, Status._fields, 0),
        (messages.HELLO.format + "B", Hello._fields, 0),
        (messages.TRANSFER.format, Transfer._fields, 0),
        (messages.OUTCOME.format, TransferOutcome._fields, 0),
        (messages.START.format, Start._fields, 0),
        (messages.STREAM_SETTINGS.format, StreamSettings._fields, messages.START.size),
        (messages.SHIFT_MODE.format, ShiftMode._fields, 0),
        (messages.SHIFT.format, Shift._fields, 0),
        ("BB6sHB", ("levels", "fell", "frame", "index", "rose"), 0),
    ],
)
def test_each_layout_has_its_table(codes, names, offset):
    sizes = [struct.calcsize(f">{code}") for code in re.findall(r"\d*[A-Za-z]", codes)]
    rows = (
        re.escape(f"| {offset + sum(sizes[:place])} | {sizes[place]} | `{name}` |") + ".*\n"
        for place, name in enumerate(names)
    )
    assert re.search("---\\|\n" + "".join(rows) + "\n", SPECIFICATION)


def test_the_kinds_and_limits_are_listed():
    listed = re.findall(r"^\| `(\w\w)` \| \[?(\w+)", SPECIFICATION, re.MULTILINE)
    assert listed == [(f"{kind:02X}", kind.name) for kind in Kind]
    for limit in (
        "# Link protocol {}.{}\n".format(*messages.VERSION),
        f"{messages.MAX_COMMAND_PAYLOAD} from the host, up to {messages.MAX_BRIDGE_PAYLOAD} from the bridge",
        f"1 to {messages.MAX_TRANSFERS} transfers",
        f"0 to {messages.MAX_RECORDS} records",
        f"waited {messages.COMMAND_GAP_SECONDS * 1e3:g} ms",
        f"1 to {messages.MAX_SHIFTS} shifts",
        f"at least every {messages.HEARTBEAT_SECONDS * 1e3:g} ms",
    ):
        assert limit in SPECIFICATION


def test_the_pin_table_is_the_boards():
    manual = (DOCS / "guides/hardware.md").read_text("utf-8")
    directions = {"in": "i", "out": "o", "both": "io"}
    rows = re.findall(r"^\| `(\w+)` \| J(\d+): ([\d ]+) \| ([\d+\- ]+) \| (\w+) \|", manual, re.MULTILINE)
    assert {row[0]: (f"J_{row[1]}", row[2]) for row in rows} == boards.load("ecp5_5g_evn").pins
    assert {row[0]: ("gpio_0", row[3]) for row in rows} == boards.load("ulx3s_25f").pins
    assert {row[0]: directions[row[4]] for row in rows} == {name: way for name, (way, _) in SIGNALS.items()}


def test_the_examples_of_the_wire_are_accepted_and_the_built_in_one_is_built_in():
    blocks = re.findall(
        r"```toml\n(\[wire.*?)```", (DOCS / "guides/profiles.md").read_text("utf-8"), re.DOTALL
    )
    spi, built_in, slow = (parse_wire(tomllib.loads(block)["wire"]) for block in blocks)
    assert spi.configport.mode == (1, 0, messages.Select.LOW, 1)
    assert built_in == parse_wire()
    assert slow.dataport.max_clock == 13.25e6
