"""Keeping a server's connections few, so that those which say nothing cannot shut the others out."""

import asyncio
import contextlib
import socket

_KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3}
"""A peer that lost its power or its cable is found out in 25 seconds, where the default takes two hours."""


class Connections:
    """Past `most`, a new connection closes the oldest that never spoke, or else the longest silent."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._mute: dict[asyncio.BaseTransport, None] = {}
        self._heard: dict[asyncio.BaseTransport, None] = {}

    def add(self, transport: asyncio.BaseTransport) -> None:
        if len(self._mute) + len(self._heard) >= self._most:
            self.remove(oldest := next(iter(self._mute or self._heard)))
            assert isinstance(oldest, asyncio.WriteTransport)
            oldest.abort()
        self._mute[transport] = None
        with contextlib.suppress(OSError):  # It is closed already.
            connection = transport.get_extra_info("socket")
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name, value in _KEEPALIVE.items():
                if hasattr(socket, name):
                    connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

    def hear(self, transport: asyncio.BaseTransport) -> None:
        self.remove(transport)
        self._heard[transport] = None

    def remove(self, transport: asyncio.BaseTransport) -> None:
        self._mute.pop(transport, None)
        self._heard.pop(transport, None)
