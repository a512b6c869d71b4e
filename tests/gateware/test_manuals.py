"""The bytes, layouts and pins in docs/link-protocol.md and docs/gateware.md are those of the code."""

import re
import struct
from pathlib import Path

import pytest
from tools.gateware.board import PINS

from biosoc_host.emulator.options import Options
from biosoc_host.emulator.port import EmulatorPort
from firmware_protocol import dataport, messages
from firmware_protocol.link import Frame, FrameParser, encode_frame
from firmware_protocol.messages import Hello, Kind, Outcome, Start, Status, Transfer, Trigger
from firmware_protocol.profile import default_profile

DOCS = Path(__file__).parents[2] / "docs"
SPECIFICATION = (DOCS / "link-protocol.md").read_text("utf-8")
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
    hello = messages.HELLO.pack(*Hello(12_800_000, 1, 53_000_000, 100_000, 262_144, 4))
    record = (1).to_bytes(4) + dataport.to_bytes(dataport.pack([0], [1], dataport.ramp([0], 1, 1)))
    streaming = {"stream": 7, "answers": 3, "high_water": 48}
    trigger = messages.TRIGGER.pack(*Trigger(frame=500, index=0, rose=0b100))
    meant = [
        Frame(Kind.HELLO, 1, b""),
        Frame(Kind.HELLO | messages.REPLY, 0, status(answers=1) + hello),
        Frame(Kind.CONFIG, 2, bytes([*Transfer(1, 0, 3, 0xA5), *Transfer(0, 5, 3)])),
        Frame(Kind.CONFIG | messages.REPLY, 1, status(answers=2) + bytes([0, 0xA5, 1, 0])),
        Frame(Kind.START, 3, messages.START.pack(*Start(7, messages.Source.RAMP, 1, 25_600))),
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
    ("layout", "message"),
    [
        (messages.STATUS, Status),
        (messages.HELLO, Hello),
        (messages.TRANSFER, Transfer),
        (messages.OUTCOME, Outcome),
        (messages.START, Start),
        (messages.TRIGGER, Trigger),
    ],
)
def test_each_layout_has_its_table(layout, message):
    sizes = [struct.calcsize(f">{code}") for code in layout.format[1:]]
    rows = (
        re.escape(f"| {sum(sizes[:place])} | {sizes[place]} | `{name}` |") + ".*\n"
        for place, name in enumerate(message._fields)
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
        f"at most {messages.FLUSH_SECONDS * 1e3:g} ms",
        f"at least every {messages.HEARTBEAT_SECONDS * 1e3:g} ms",
    ):
        assert limit in SPECIFICATION


def test_the_pin_table_is_the_boards():
    manual = (DOCS / "gateware.md").read_text("utf-8")
    directions = {"in": "i", "out": "o", "both": "io"}
    rows = re.findall(r"^\| `(\w+)` \| J(\d+) \| ([\d ]+) \| (\w+) \|", manual, re.MULTILINE)
    listed = {name: (int(connector), pins, directions[way]) for name, connector, pins, way in rows}
    assert listed == {name: pin[:3] for name, pin in PINS.items()}
