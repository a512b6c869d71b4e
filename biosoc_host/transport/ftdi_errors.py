"""What pyusb and pyftdi raise, as sentences with a remedy."""

import errno
import sys
from collections.abc import Callable
from dataclasses import dataclass

from biosoc_host.errors import DeviceError, DisconnectedError

INSTALL_UDEV_RULE = "biosoc devices --udev-rule | sudo tee /etc/udev/rules.d/60-biosoc.rules"
CLOSE_OTHERS = "close the program that holds it, such as another biosoc or its daemon"
MORE_USB_MEMORY = (
    "close other programs that stream from USB, "
    "or on Linux raise /sys/module/usbcore/parameters/usbfs_memory_mb"
)


class NoLibusbError(DeviceError):
    """No USB device at all can be reached."""


class AccessError(DeviceError):
    """The bridge is attached, but the system or another program keeps us from it."""


class EepromError(DeviceError):
    """The FTDI chip is not set up as a FIFO."""


def failed_opening(name: str, error: Exception) -> DeviceError:
    """What to tell the user about an `error` in opening the device called `name`."""
    cause = _libusb_error(error)
    code = cause and cause.errno
    if code == errno.EACCES:
        return AccessError(f"no permission to open {name}: {_how_to_get_access()}")
    if code == errno.EBUSY:
        return AccessError(f"{name} is in use: {CLOSE_OTHERS}")
    if isinstance(error, NotImplementedError) or (code == errno.ENOENT and sys.platform == "win32"):
        return AccessError(f"{name} has no driver that libusb can use: on Windows, give it WinUSB with Zadig")
    return lost_link(name, error)


def lost_link(name: str, error: Exception) -> DisconnectedError:
    """Once a bridge is open, every failure is one that opening it again may mend."""
    cause = _libusb_error(error)
    code = cause and cause.errno
    if code in (errno.ENODEV, errno.ENOENT):
        return DisconnectedError(f"{name} was unplugged: check its cable and its power")
    if errno.ENOMEM in (code, getattr(error, "errno", None)):
        return DisconnectedError(f"the system has no memory for USB transfers with {name}: {MORE_USB_MEMORY}")
    if code == errno.ETIMEDOUT:
        return DisconnectedError(f"{name} timed out on USB: unplug it and plug it in again, without a hub")
    # A transfer that is under way as the cable comes out often ends in an I/O or pipe error instead of
    # ENODEV. Systems differ in which.
    reason = cause.strerror if cause else error
    return DisconnectedError(f"a USB transfer with {name} failed ({reason}): try another cable or socket")


@dataclass
class Explained:
    """Turns the libraries' failures on the device called `name` into ours.

    With `contextmanager`, newer Pythons leave the error in a cycle, which keeps an unplugged device alive.
    """

    name: str
    explain: Callable[[str, Exception], DeviceError] = failed_opening

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, OSError | NotImplementedError):
            raise self.explain(self.name, error) from error


def _libusb_error(error: BaseException | None) -> OSError | None:
    """pyftdi's errors have no number, but the pyusb error that they hide has."""
    while error is not None:
        if isinstance(error, OSError) and hasattr(error, "backend_error_code"):
            return error
        error = error.__context__
    return None


def _how_to_get_access() -> str:
    if sys.platform.startswith("linux"):
        return f"install the udev rule with `{INSTALL_UDEV_RULE}` and plug the bridge in again"
    # Elsewhere, libusb reports a device that is open in another program as access denied.
    return CLOSE_OTHERS
