"""Each way in which USB can fail, as the user of the command line meets it."""

import re
from pathlib import Path

import numpy as np
import pytest

import biosoc_host as biosoc
from biosoc_host.emulator.usb import FAULTS
from biosoc_host.transport import ftdi_errors
from biosoc_host.transport.ftdi import list_devices
from tests.transport.wired import plug_in

SENTENCES = {
    "absent": "no FTDI device is attached .*: check the bridge's cable",
    "permission": "no permission to open .*: (install the udev rule|close the program)",
    "driver": "has no driver that libusb can use: .* Zadig",
    "busy": "is in use: close the program",
    "eeprom": "does not select 245 FIFO: set port A",
    "blank": "is blank or missing: set port A",
    "timeout": "timed out on USB: unplug it",
    "unplug": "was unplugged: check its cable",
    "io": r"failed \(Input/Output Error\): try another cable",
    "fpga": "did not answer HELLO .*: check that the FPGA",
}


def refusal(cli, device, status=1):
    result = cli("record", "out.h5", "-d", device, "--duration", 1, status=status)
    assert not list(Path().iterdir())
    (sentence,) = result.stderr.splitlines()
    return sentence


@pytest.mark.parametrize("fault", SENTENCES)
def test_each_fault_has_its_own_sentence_with_a_remedy_and_leaves_no_file(cli, fault):
    sentence = refusal(cli, f"emu:usb=1,pace=free,signal=ramp,usb_fault={fault}")
    assert [name for name, pattern in SENTENCES.items() if re.search(pattern, sentence)] == [fault]


def test_a_fault_in_the_reader_process_is_the_same_sentence(cli):
    assert re.search(SENTENCES["busy"], refusal(cli, "emu:usb=1,signal=ramp,usb_fault=busy"))


def test_the_manual_lists_every_fault():
    page = (Path(__file__).parents[2] / "docs/guides/emulator.md").read_text("utf-8")
    table = page.partition("| `usb_fault`")[2].partition("\n\n")[0]
    assert re.findall(r"`(\w+)`", table) == list(FAULTS)


def test_an_unknown_fault_is_refused(cli):
    assert "choose absent, permission" in refusal(cli, "emu:usb=1,pace=free,usb_fault=gremlin", status=2)


def test_the_url_that_makes_pyftdi_exit_points_to_the_list(cli):
    assert "`biosoc devices`" in refusal(cli, "ftdi:///?", status=2)


def test_the_real_libusb_with_no_bridge_attached(cli):
    try:
        if list_devices():
            pytest.skip("an FTDI device is attached, and tests must not touch it")
    except ftdi_errors.NoLibusbError as error:
        pytest.skip(str(error))
    assert re.search(SENTENCES["absent"], refusal(cli, "ftdi://ftdi:232h/1"))


@pytest.mark.parametrize(("platform", "remedy"), [("linux", "udev rule"), ("win32", "close the program")])
def test_the_remedy_for_denied_access_fits_the_system(monkeypatch, platform, remedy):
    _, bus = plug_in(permitted=False)
    with monkeypatch.context() as patch:
        patch.setattr(ftdi_errors.sys, "platform", platform)
        (device,) = list_devices(bus)
    assert remedy in str(device.problem)


def test_full_speed_works_and_is_mentioned(cli):
    result = cli(
        "record", "out.h5", "-d", "emu:usb=1,pace=free,signal=ramp,usb_fault=fullspeed", "--duration", 1
    )
    assert "full speed" in result.stderr
    with biosoc.open("out.h5") as recording:
        np.testing.assert_array_equal(recording.counts()[:, 0], np.arange(500) - 2**19)
