"""Sending sockets, on asyncio-dgram."""

import asyncio
import socket
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from asyncio_dgram.aio import DatagramClient, from_socket

from commonack.errors import InputError
from commonack.incidents import SEND_ERRORS
from commonack.net.addresses import Address, reason
from commonack.net.interfaces import Interface


class Sender:
    """Sends to one address. A refusal by the network is counted in `incidents`, not raised."""

    def __init__(
        self, stream: DatagramClient, sock: socket.socket, peer: Address, incidents: Counter[str]
    ) -> None:
        self._stream = stream
        self._socket = sock
        self._peer = peer
        self._incidents = incidents
        self._failure: str | None = None
        self.local = Address.of(stream.socket.getsockname())

    async def send(self, datagram: bytes) -> None:
        # asyncio-dgram raises an earlier datagram's error in place of sending this one.
        while True:
            try:
                return await self._stream.send(datagram)
            except OSError as error:
                self._note(error)

    async def receive(self) -> bytes:
        """The next datagram that the peer sends back."""
        while True:
            try:
                datagram, _ = await self._stream.recv()
            except OSError as error:
                self._note(error)
            else:
                return bytes(datagram)

    def send_now(self, datagram: bytes) -> None:
        """Send without waiting for room in the socket's buffer."""
        try:
            self._socket.send(datagram)
        except OSError as error:
            self._note(error)

    def take_failure(self) -> str | None:
        """Why the network last refused a datagram, if it has since the previous call."""
        while True:
            try:
                # Reading this property raises the oldest pending error, if there is one.
                _ = self._stream.exception
            except OSError as error:
                self._note(error)
            else:
                failure, self._failure = self._failure, None
                return failure

    def _note(self, error: OSError) -> None:
        self._incidents[SEND_ERRORS] += 1
        self._failure = f"cannot send to {self._peer}: {reason(error)}"


@asynccontextmanager
async def send_to(
    peer: Address, incidents: Counter[str], interface: Interface | None = None, ttl: int = 1
) -> AsyncIterator[Sender]:
    """Open a sender. A multicast `peer` needs an `interface`. Raises InputError."""
    # Connected, so that strangers can't fill the stream's unbounded receive queue.
    with peer.new_socket() as sock:
        try:
            if interface:
                interface.send_from(sock, peer, ttl)
            sock.connect(interface.place(peer) if interface else peer.for_socket)
        except OSError as error:
            through = f" through the interface {interface.name}" if interface else ""
            raise InputError(f"cannot send to {peer}{through}: {reason(error)}") from None
        stream = await from_socket(sock)
        assert isinstance(stream, DatagramClient)
        try:
            yield Sender(stream, sock, peer, incidents)
        finally:
            stream.close()
            # The transport lets go of the socket on the loop's next pass.
            await asyncio.sleep(0)
