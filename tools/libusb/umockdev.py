"""The few calls of libumockdev that we need. Its own Python bindings work only with the system's Python."""

import ctypes
import errno
from collections.abc import Callable
from ctypes import POINTER, byref, c_char_p, c_int, c_long, c_size_t, c_ulong, c_void_p
from functools import cache
from typing import Any

_Callback = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "g_object_ref": (c_void_p, c_void_p),
    "g_object_unref": (None, c_void_p),
    "g_free": (None, c_void_p),
    "g_signal_connect_data": (c_ulong, c_void_p, c_char_p, _Callback, c_void_p, c_void_p, c_int),
    "testbed_new": (c_void_p,),
    "testbed_get_root_dir": (c_char_p, c_void_p),
    "testbed_add_from_string": (c_int, c_void_p, c_char_p, c_void_p),
    "testbed_remove_device": (None, c_void_p, c_char_p),
    "testbed_uevent": (None, c_void_p, c_char_p, c_char_p),
    "testbed_attach_ioctl": (c_int, c_void_p, c_char_p, c_void_p, c_void_p),
    "ioctl_base_new": (c_void_p,),
    "ioctl_client_get_request": (c_ulong, c_void_p),
    "ioctl_client_get_arg": (c_void_p, c_void_p),
    "ioctl_client_complete": (None, c_void_p, c_long, c_int),
    "ioctl_data_resolve": (c_void_p, c_void_p, c_size_t, c_size_t, c_void_p),
    "ioctl_data_retrieve": (None, c_void_p, POINTER(c_void_p), POINTER(c_int)),
    "ioctl_data_update": (None, c_void_p, c_size_t, c_char_p, c_int),
    "ioctl_data_set_ptr": (c_int, c_void_p, c_size_t, c_void_p),
    "ioctl_data_unref": (None, c_void_p),
}
"""The type of each function's result, then those of its arguments."""


@cache
def _function(name: str) -> Any:
    function = ctypes.CDLL("libumockdev.so.0")[name if name.startswith("g_") else f"umockdev_{name}"]
    function.restype, *function.argtypes = _SIGNATURES[name]
    return function


class Memory:
    """A copy of some of the calling program's memory. Changes are written back when its ioctl returns."""

    def __init__(self, pointer: int, owned: bool = True) -> None:
        self._pointer, self._owned = pointer, owned

    def __del__(self) -> None:
        if self._owned:
            _function("ioctl_data_unref")(self._pointer)

    def read(self) -> bytes:
        data, length = c_void_p(), c_int()
        _function("ioctl_data_retrieve")(self._pointer, byref(data), byref(length))
        copy = ctypes.string_at(data, length.value)
        _function("g_free")(data)
        return copy

    def write(self, data: bytes, offset: int = 0) -> None:
        _function("ioctl_data_update")(self._pointer, offset, data, len(data))

    def follow(self, offset: int, length: int) -> "Memory":
        """The `length` bytes to which the pointer at `offset` points."""
        if not (target := _function("ioctl_data_resolve")(self._pointer, offset, length, None)):
            raise OSError(errno.EFAULT, "the pointer leads nowhere, or its program has ended")
        return Memory(target)

    def point_to(self, target: "Memory") -> None:
        _function("ioctl_data_set_ptr")(self._pointer, 0, target._pointer)


Ioctl = Callable[[int, int, Memory], int]
"""Takes a number for the open file, the request and its argument. Returns the result, or minus an errno."""


class Testbed:
    """A /sys and a /dev of our own, which programs see if they inherit this process's environment."""

    def __init__(self) -> None:
        self._pointer = _function("testbed_new")()
        self.root: str = _function("testbed_get_root_dir")(self._pointer).decode()
        self._callbacks: list[Any] = []

    def close(self) -> None:
        _function("g_object_unref")(self._pointer)

    def add(self, description: str) -> None:
        """Add a device, described as by umockdev-record, and announce it."""
        if not _function("testbed_add_from_string")(self._pointer, description.encode(), None):
            raise ValueError(f"umockdev refuses this device:\n{description}")

    def remove(self, path: str) -> None:
        """Announce that the device at this `path` under /sys is gone, and remove it."""
        _function("testbed_uevent")(self._pointer, path.encode(), b"remove")
        _function("testbed_remove_device")(self._pointer, path.encode())

    def serve(self, node: str, ioctl: Ioctl) -> None:
        """Have umockdev's own thread call `ioctl` for each one on the device file `node`."""
        files: set[int] = set()

        def handle(_handler: int, client: int, _data: int) -> bool:
            if client not in files:
                files.add(_function("g_object_ref")(client))  # So that no later one has its address.
            argument = Memory(_function("ioctl_client_get_arg")(client), owned=False)
            result = ioctl(client, _function("ioctl_client_get_request")(client), argument)
            _function("ioctl_client_complete")(client, max(result, -1), max(-result, 0))
            return True

        handler = _function("ioctl_base_new")()
        self._callbacks.append(_Callback(handle))
        _function("g_signal_connect_data")(handler, b"handle-ioctl", self._callbacks[-1], None, None, 0)
        if not _function("testbed_attach_ioctl")(self._pointer, node.encode(), handler, None):
            raise ValueError(f"umockdev cannot serve {node}")
