"""The servers that a station is compared with: python -m benchmarks.peers NAME PORT."""

import asyncio
import socket
import sys

from cryptography.hazmat.primitives.ciphers.aead import AESCCM

BARE_KEY = bytes(16)
NONCE_BYTES = 13


async def _coap(port: int, transports: list[str] | None) -> None:
    """Run an aiocoap server that answers each POST, and neither decrypts nor stores it."""
    import aiocoap
    from aiocoap import resource

    class Sink(resource.Resource):  # type: ignore[misc]
        async def render_post(self, request: aiocoap.Message) -> aiocoap.Message:
            return aiocoap.Message(code=aiocoap.CHANGED)

    site = resource.Site()
    site.add_resource(["m"], Sink())
    await aiocoap.Context.create_server_context(
        site, bind=("127.0.0.1", port), transports=transports
    )
    print("ready", flush=True)
    await asyncio.Event().wait()


def _bare(port: int) -> None:
    """Run a loop that receives datagrams and decrypts them with one key, and does nothing more."""
    cipher = AESCCM(BARE_KEY, 8)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 << 20)
        sock.bind(("127.0.0.1", port))
        print("ready", flush=True)
        while datagram := sock.recv(2048):
            cipher.decrypt(datagram[:NONCE_BYTES], datagram[NONCE_BYTES:], None)


if __name__ == "__main__":
    name, port = sys.argv[1], int(sys.argv[2])
    if name == "bare":
        _bare(port)
    else:
        asyncio.run(_coap(port, {"coap": None, "simple-coap": ["simplesocketserver"]}[name]))
