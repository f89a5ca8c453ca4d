"""A network with nothing but loopback, for programs that look for other hosts by themselves."""

import ctypes
import socket
import struct
import sys
from contextlib import contextmanager

_CLONE_NEWNET, _SIOCSIFFLAGS, _IFF_UP = 0x40000000, 0x8914, 1


@contextmanager
def only_loopback():
    """Move this thread, and what it starts, into such a network. It takes root on Linux; others stay."""
    if sys.platform != "linux":
        yield
        return
    import fcntl

    libc = ctypes.CDLL(None)
    with open("/proc/thread-self/ns/net") as home:
        if libc.unshare(_CLONE_NEWNET):
            yield
            return
        try:
            with socket.socket() as control:
                fcntl.ioctl(control, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
            yield
        finally:
            assert libc.setns(home.fileno(), _CLONE_NEWNET) == 0
