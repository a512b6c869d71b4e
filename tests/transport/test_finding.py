import json
from contextlib import suppress

import pytest
import usb.backend.libusb1
from hypothesis import given
from hypothesis import strategies as st
from pyftdi.ftdi import Ftdi
from pyftdi.usbtools import UsbTools

from biosoc_host.emulator.usb_backend import Socket
from biosoc_host.emulator.usb_chip import FtdiModule
from biosoc_host.errors import DeviceError, InputError
from biosoc_host.transport.ftdi_devices import find_bridge, list_devices
from biosoc_host.transport.ftdi_url import FtdiUrl
from tests.transport.wired import ScriptedFpga, WatchedBus, plug_in

BOARDS = (
    FtdiModule(serial="FT1"),
    FtdiModule(serial="FT2"),
    FtdiModule(0x6010, 0x0700, "DUAL"),
    FtdiModule(0x6001, 0x0600, "UART"),
    FtdiModule(serial=""),
    FtdiModule(serial="7"),
    FtdiModule(serial="a/\x1b[2J"),
)


@pytest.fixture
def bus():
    return WatchedBus(*(Socket(ScriptedFpga(), board) for board in BOARDS))


def use_as_libusb(monkeypatch, backend):
    monkeypatch.setattr(usb.backend.libusb1, "get_backend", lambda find_library=None: backend)


def test_listing_disturbs_nothing_and_every_address_finds_its_device(bus):
    devices = list_devices(bus)
    assert [str(device) for device in devices[1:5]] == [
        "ftdi://ftdi:232h:FT2/1 (FT232H, virtual bridge)",
        "ftdi://ftdi:2232h:DUAL/1 (FT2232H, virtual bridge)",
        "ftdi://ftdi:0x6001:UART/1 (FT232R, virtual bridge, has no synchronous FIFO)",
        "ftdi://ftdi:232h:1:6/1 (FT232H, virtual bridge)",
    ]
    for device in devices:
        assert not device.has_fifo or find_bridge(device.url, bus) == device
    assert (bus.log, bus.handles) == ([], 0)


@pytest.mark.parametrize(
    "url",
    [
        "ftdi://ftdi:232h:FT2/1",
        "ftdi://ftdi:2232h/1",
        "ftdi://ftdi:2232:1/1",
        "ftdi://0x403:0x6014:FT1/1",
        "ftdi://1027:24592/1",
        "ftdi://::DUAL/1",
        "ftdi://ftdi:ft232h:1:6/1",
    ],
)
def test_a_url_means_what_it_means_to_pyftdi(url, bus, monkeypatch):
    use_as_libusb(monkeypatch, bus)
    monkeypatch.setattr(UsbTools, "UsbDevices", {})
    theirs, _ = Ftdi.get_identifiers(url)
    assert find_bridge(url).location == (theirs.bus, theirs.address)


@pytest.mark.parametrize(
    ("url", "error", "message"),
    [
        ("ftdi://ftdi:232h/1", InputError, "5 devices match .* choose ftdi://ftdi:232h:FT1/1"),
        ("ftdi://ftdi:232h:NONE/1", DeviceError, "no device matches .* use ftdi://ftdi:232h:FT1/1"),
        ("ftdi://ftdi:232h:9/1", DeviceError, "no device matches"),
        ("ftdi://ftdi:232r/1", DeviceError, "FT232R.* use an FT232H or an FT2232H"),
        ("ftdi://ftdi:2232h/2", InputError, "only channel A"),
        ("ftdi://ftdi:323h/1", InputError, "product '323h' is unknown"),
        ("ftdi://acme:232h/1", InputError, "vendor 'acme' is unknown"),
        ("ftdi:///?", InputError, "`biosoc devices` lists"),
        ("ftdi:/232h", InputError, "is no FTDI address"),
    ],
)
def test_a_url_that_names_no_single_bridge_is_explained(url, error, message, bus):
    with pytest.raises(error, match=message):
        find_bridge(url, bus)


@given(st.text() | st.text("ftdi232hx019af:/?²", max_size=20))
def test_any_url_is_understood_or_refused(rest):
    with suppress(InputError):
        assert FtdiUrl.parse(f"ftdi://{rest}").vendor > 0


def test_a_forbidden_device_hides_no_other_and_is_blamed_only_if_it_could_be_meant():
    bus = WatchedBus(
        Socket(ScriptedFpga(), permitted=False), Socket(ScriptedFpga(), FtdiModule(serial="OURS"))
    )
    assert find_bridge("ftdi://ftdi:232h:OURS/1", bus).serial == "OURS"
    with pytest.raises(DeviceError, match="no permission"):
        find_bridge("ftdi://ftdi:232h:EMULATED/1", bus)


def test_the_libusb_of_the_wheel_is_asked_for_first(monkeypatch):
    asked = []
    monkeypatch.setattr(
        usb.backend.libusb1, "get_backend", lambda find_library=None: asked.append(find_library)
    )
    with pytest.raises(DeviceError, match=r"libusb 1\.0 cannot be loaded"):
        list_devices()
    assert "libusb_package" in asked[0]("libusb-1.0")
    assert asked[1:] == [None]


def test_devices_lists_addresses(cli, bus, monkeypatch):
    use_as_libusb(monkeypatch, bus)
    listing = cli("devices").stdout
    assert listing.count("ftdi://") == len(BOARDS)
    assert "\x1b" not in listing
    assert [entry["serial"] for entry in json.loads(cli("devices", "--json").stdout)[3:5]] == ["UART", None]


@pytest.mark.parametrize(
    ("socket", "message"), [({"plugged": False}, "-d emu"), ({"permitted": False}, "no permission")]
)
def test_devices_says_what_to_do(cli, monkeypatch, socket, message):
    use_as_libusb(monkeypatch, plug_in(**socket)[1])
    assert message in cli("devices").stderr


def test_the_udev_rule_covers_both_chips(cli):
    assert 'ATTR{idVendor}=="0403", ATTR{idProduct}=="6014|6010"' in cli("devices", "--udev-rule").stdout
