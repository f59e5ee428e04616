"""Sending sockets, on asyncio-dgram."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from asyncio_dgram.aio import DatagramClient, from_socket

from commonack.errors import InputError
from commonack.net.addresses import Address

_logger = logging.getLogger("commonack")


class Sender:
    """Sends to one address. A refusal by the network is counted in `errors`, not raised."""

    def __init__(self, stream: DatagramClient, peer: Address) -> None:
        self._stream = stream
        self._peer = peer
        self.local_host: str = stream.socket.getsockname()[0]
        self.errors = 0

    async def send(self, datagram: bytes) -> None:
        # asyncio-dgram raises an earlier datagram's error in place of sending this one.
        while True:
            try:
                return await self._stream.send(datagram)
            except OSError as error:
                if not self.errors:
                    _logger.warning("cannot send to %s: %s", self._peer, error.strerror)
                self.errors += 1


@asynccontextmanager
async def send_to(
    peer: Address, *, interface: str | None = None, ttl: int = 1
) -> AsyncIterator[Sender]:
    """Open a sender. `interface` and `ttl` apply to multicast. Raises InputError."""
    # Connected, so that strangers can't fill the stream's unbounded receive queue.
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        try:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
            if interface:
                local = socket.inet_aton(interface)
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, local)
            sock.connect(peer)
        except OSError as error:
            through = f" through the interface {interface}" if interface else ""
            raise InputError(f"cannot send to {peer}{through}: {error.strerror}") from None
        stream = await from_socket(sock)
        assert isinstance(stream, DatagramClient)
        try:
            yield Sender(stream, peer)
        finally:
            stream.close()
            # The transport lets go of the socket on the loop's next pass.
            await asyncio.sleep(0)
