import json
import os
import re
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

from biosoc_host.doctor import checks as doctor
from firmware_protocol import dataport
from firmware_protocol.profile import default_profile

CHAIN = [
    "libusb",
    "device",
    "permissions",
    "EEPROM",
    "bridge",
    "link",
    "chips",
    "registers",
    "stream",
    "bus",
    "disk",
]
USB = "emu:usb=1,pace=free,chips=2,signal=ramp"
UNLIKE = Path(__file__).parents[1] / "unlike_profile.toml"


@pytest.fixture(autouse=True)
def _small_disk_trial(monkeypatch):
    monkeypatch.setattr(doctor, "DISK_TRIAL_BYTES", 100_000)
    monkeypatch.setattr(doctor, "FULL_BUS", 0)


def examine(cli, *arguments, status=0):
    return json.loads(cli("doctor", "--json", *arguments, status=status).stdout)


def test_a_sound_chain_passes_every_check_and_is_called_emulated(cli, tmp_path):
    findings = examine(cli, "-d", USB)
    assert [(finding["check"], finding["verdict"]) for finding in findings] == [
        (name, "ok") for name in CHAIN
    ]
    assert "emulated" in findings[1]["detail"]
    assert not list(tmp_path.iterdir())


def test_usb_checks_are_not_claimed_without_usb(cli):
    assert "EEPROM" not in cli("doctor", "-d", "emu:pace=free,signal=ramp").stdout


@pytest.mark.parametrize(
    ("fault", "check", "remedy"),
    [
        ("usb_fault=absent", "device", "cable and power"),
        ("usb_fault=permission", "permissions", "no permission"),
        ("usb_fault=busy", "permissions", "close the program"),
        ("usb_fault=eeprom", "EEPROM", "245 FIFO"),
        ("usb_fault=fpga", "bridge", "gateware"),
        ("version=2", "bridge", "protocol 2.1"),
        ("corrupt=0.001", "link", "another USB cable"),
        ("stall=0.1,outage=10", "link", "stalls"),
        ("stuck=17", "registers", "chip 1, register 0x11: bit 0 is stuck at 0"),
        ("bus=1e5", "stream", "needs a bus clock"),
        ("duplicate=1", "stream", "its own address"),
        ("dropout=0.2", "stream", "chip 1 lost"),
    ],
)
def test_it_stops_at_the_first_thing_wrong_and_names_the_remedy(cli, fault, check, remedy):
    *passed, failed = examine(cli, "-d", f"{USB},{fault}", status=1)
    assert [finding["check"] for finding in passed] == CHAIN[: CHAIN.index(check)]
    assert (failed["check"], failed["verdict"]) == (check, "failed")
    assert remedy in failed["detail"]


def with_dataport(tmp_path, *lines):
    text = files("firmware_protocol").joinpath("profile.toml").read_text("utf-8")
    path = tmp_path / "board.toml"
    path.write_text("\n".join([text[: text.index("[wire.dataport]")], "[wire.dataport]", *lines]), "utf-8")
    return path


@pytest.mark.parametrize(
    ("board", "check", "found", "changes"),
    [
        ("bus_limit=20M", "bus", "fails at 53, 26.5 MHz", ['max_clock = "17.67 MHz"']),
        ("edge=falling", "stream", "falling edge: works at 53, 26.5", ['edge = "falling"']),
        (
            "edge=falling,bus_limit=4M",
            "stream",
            "works at 3.312",
            ['edge = "falling"', 'max_clock = "3.312 MHz"'],
        ),
    ],
)
def test_it_tells_which_clocks_and_edges_work_and_its_advice_does(
    cli, tmp_path, board, check, found, changes
):
    device = f"emu:pace=free,signal=ramp,chips=2,{board}"
    findings = examine(cli, "-d", device, status=check == "stream")
    (finding,) = (finding for finding in findings if finding["verdict"] != "ok")
    assert finding["check"] == check
    assert found in finding["detail"]
    assert re.findall(r'\w+ = "[^"]+"', finding["detail"]) == changes
    findings = examine(cli, "-d", device, "--profile", with_dataport(tmp_path, *changes))
    assert {finding["verdict"] for finding in findings} == {"ok"}


def test_a_bridge_of_version_1_0_passes_and_is_told_what_newer_gateware_could_do(cli, tmp_path):
    device = "emu:pace=free,signal=ramp,minor=0"
    assert {finding["verdict"] for finding in examine(cli, "-d", device)} == {"ok"}
    assert "can lower the bus clock" in examine(cli, "-d", f"{device},bus_limit=20M", status=1)[-1]["detail"]
    *_, refused = examine(
        cli, "-d", device, "--profile", with_dataport(tmp_path, 'edge = "falling"'), status=1
    )
    assert "edge needs link protocol 1.1" in refused["detail"]


def test_chips_that_speak_another_wire_than_the_profile_lead_to_that_part_of_it(cli, tmp_path):
    device = "emu:pace=free,signal=ramp,profile="
    late = with_dataport(tmp_path, "framesync_delay = 2")
    assert "framesync_delay" in examine(cli, "-d", f"{device}{late}", status=1)[-1]["detail"]
    assert "[wire.configport]" in examine(cli, "-d", f"{device}{UNLIKE}", status=1)[-1]["detail"]


def test_a_chip_with_a_four_wire_port_is_found_at_each_select_and_nowhere_else(cli):
    findings = examine(cli, "-d", "emu:pace=free,signal=ramp,chips=3", "--profile", UNLIKE)
    assert {finding["verdict"] for finding in findings} == {"ok"}
    assert "3 found, at address 0-2" in [finding["detail"] for finding in findings]


def test_a_profile_that_cannot_record_is_a_warning(cli, tmp_path):
    (tmp_path / "map.csv").write_text("address,field,bits,reset\n1,reduction,7:0,99\n2,decimation,7:0,128\n")
    cli("config", "profile", "p.toml", "--from", "map.csv")
    findings = examine(cli, "-d", "emu:pace=free,signal=ramp", "--profile", "p.toml")
    (warning,) = (finding for finding in findings if finding["verdict"] != "ok")
    assert "no scale or rate without the gain" in warning["detail"]


def test_a_missing_libusb_comes_first(cli, monkeypatch):
    monkeypatch.setattr("usb.backend.libusb1.get_backend", lambda find_library=None: None)
    for arguments in ((), ("-d", "ftdi:///1")):
        assert [finding["check"] for finding in examine(cli, *arguments, status=1)] == ["libusb"]


def test_the_link_is_proven_before_any_chip_is_asked_for(cli, monkeypatch):
    monkeypatch.setattr(doctor.BridgeBank, "find_chips", lambda self: ())
    *_, link, chips = examine(cli, "-d", USB, status=1)
    assert (link["check"], link["verdict"]) == ("link", "ok")
    assert "no chip answers" in chips["detail"]


def test_a_chip_that_was_asked_for_must_answer(cli):
    assert "address 5, only at 0-1" in examine(cli, "-d", USB, "--addresses", "1,5", status=1)[-1]["detail"]


def test_other_chips_are_silenced_for_the_stream_and_restored(cli, monkeypatch):
    device, powered, start = f"{USB},state=state", [], doctor.Bridge.start
    before = cli("regs", "dump", "-d", device).stdout

    def watched(bridge, *arguments):
        powered.append(
            [
                not byte & 0x80
                for byte in doctor.BridgeBank(bridge, default_profile()).read([(0, 0x10), (1, 0x10)])
            ]
        )
        return start(bridge, *arguments)

    monkeypatch.setattr(doctor.Bridge, "start", watched)
    examine(cli, "-d", device, "--addresses", 1)
    assert powered[-1] == [False, True]
    assert cli("regs", "dump", "-d", device).stdout == before


def test_full_speed_is_a_warning(cli):
    assert examine(cli, "-d", f"{USB},usb_fault=fullspeed")[1]["verdict"] == "warning"


def test_a_wrong_test_pattern_is_noticed(cli, monkeypatch):
    monkeypatch.setattr(
        dataport, "pack", lambda *given, real=dataport.pack: real(*given) ^ np.uint32([0] * 10 + [4096])
    )
    assert "arrives intact but wrong" in examine(cli, "-d", USB, status=1)[-1]["detail"]


def test_it_restores_the_registers_and_never_writes_the_outputs(cli, monkeypatch):
    device = f"{USB},state=state"
    cli("regs", "set", "gain=320", "outputs=0x1234", "reduction=7", "0x60=0x5A", "-d", device)
    before = cli("regs", "dump", "-d", device).stdout
    written, transfer = set(), doctor.Bridge.transfer

    def watched(bridge, transfers):
        written.update(each.address for each in transfers if each.write)
        return transfer(bridge, transfers)

    monkeypatch.setattr(doctor.Bridge, "transfer", watched)
    examine(cli, "-d", device)
    assert set(range(100)) - written == {part.address for part in default_profile().fields["outputs"].parts}
    assert cli("regs", "dump", "-d", device).stdout == before


def test_a_slow_disk_is_a_warning_and_a_full_one_a_failure(cli, monkeypatch):
    monkeypatch.setattr(doctor, "FULL_BUS", 1e15)
    assert examine(cli, "-d", USB)[-1]["verdict"] == "warning"

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert "another folder" in examine(cli, "-d", USB, status=1)[-1]["detail"]
