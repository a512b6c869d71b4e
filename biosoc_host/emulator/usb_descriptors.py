"""The virtual FT232H's USB descriptors, with the attributes that pyusb copies from a backend."""

from types import SimpleNamespace

from biosoc_host.emulator.usb_chip import FtdiModule

_ENDPOINTS = ((0x81, 0x02), (0x83, 0x04))
"""In and out, of channels A and B."""
_US_ENGLISH = b"\x09\x04"


def device(board: FtdiModule, address: int, socket: int) -> SimpleNamespace:
    return SimpleNamespace(
        bLength=18,
        bDescriptorType=1,
        bcdUSB=0x0200,
        bDeviceClass=0,
        bDeviceSubClass=0,
        bDeviceProtocol=0,
        bMaxPacketSize0=64,
        idVendor=0x0403,
        idProduct=board.product,
        bcdDevice=board.version,
        iManufacturer=1,
        iProduct=2,
        iSerialNumber=3 if board.serial else 0,
        bNumConfigurations=1,
        bus=1,
        address=address,
        port_number=socket,
        port_numbers=(socket,),
        speed=3 if board.packet == 512 else 2,
    )


def configuration(board: FtdiModule) -> SimpleNamespace:
    return SimpleNamespace(
        bLength=9,
        bDescriptorType=2,
        wTotalLength=9 + 23 * board.channels,
        bNumInterfaces=board.channels,
        bConfigurationValue=1,
        iConfiguration=0,
        bmAttributes=0x80,
        bMaxPower=45,
        extra_descriptors=[],
    )


def interface(number: int) -> SimpleNamespace:
    return SimpleNamespace(
        bLength=9,
        bDescriptorType=4,
        bInterfaceNumber=number,
        bAlternateSetting=0,
        bNumEndpoints=2,
        bInterfaceClass=0xFF,
        bInterfaceSubClass=0xFF,
        bInterfaceProtocol=0xFF,
        iInterface=2,
        extra_descriptors=[],
    )


def endpoint(board: FtdiModule, interface: int, index: int) -> SimpleNamespace:
    return SimpleNamespace(
        bLength=7,
        bDescriptorType=5,
        bEndpointAddress=_ENDPOINTS[interface][index],
        bmAttributes=2,
        wMaxPacketSize=board.packet,
        bInterval=0,
        bRefresh=0,
        bSynchAddress=0,
        extra_descriptors=[],
    )


def string(board: FtdiModule, index: int) -> bytes:
    """String 0 lists the languages."""
    texts = ("biosoc", "virtual bridge", board.serial)
    body = texts[index - 1].encode("utf-16-le") if index else _US_ENGLISH
    return bytes([2 + len(body), 3]) + body
