"""`--pcap`: every datagram that a station reads or sends, as raw IP packets (docs/testbeds.md)."""

import ipaddress
import itertools
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

import dpkt

from commonack.errors import InputError, RunError
from commonack.net.addresses import SocketAddress

_RAW_IP = 101
_MAGICS = (b"\xa1\xb2\xc3\xd4", b"\xd4\xc3\xb2\xa1")
# So large that a file ends between two packets whenever a round has ended.
_BUFFER = 2**20

_logger = logging.getLogger("commonack")


class Capture:
    """Its methods raise RunError if the file can't be written."""

    def __init__(self, file: BinaryIO, local: SocketAddress) -> None:
        self._file = file
        self._local = local
        self._writer = dpkt.pcap.Writer(file, snaplen=65535, linktype=_RAW_IP)

    def received(self, datagram: bytes, source: SocketAddress) -> None:
        self._write(datagram, source, self._local, _packed(source[0]))

    def sent(self, datagram: bytes, target: SocketAddress) -> None:
        self._write(datagram, self._local, target, _packed(target[0]))

    def flush(self) -> None:
        with self._writing():
            self._file.flush()

    def _write(
        self, datagram: bytes, source: SocketAddress, target: SocketAddress, peer: bytes
    ) -> None:
        udp = dpkt.udp.UDP(sport=source[1], dport=target[1], ulen=8 + len(datagram), data=datagram)
        # The station's own address is left unspecified where the peer's is of the other family.
        src, dst = (
            host if len(host := _packed(end[0])) == len(peer) else bytes(len(peer))
            for end in (source, target)
        )
        if len(peer) == 4:
            packet = dpkt.ip.IP(src=src, dst=dst, p=dpkt.ip.IP_PROTO_UDP, data=udp)
        else:
            lengths = {"plen": len(udp), "hlim": 64}
            packet = dpkt.ip6.IP6(src=src, dst=dst, nxt=dpkt.ip.IP_PROTO_UDP, data=udp, **lengths)
        with self._writing():
            self._writer.writepkt(bytes(packet), time.time_ns() // 1000 / 1e6)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(f"cannot write {self._file.name}: {error.strerror}") from None


@lru_cache(maxsize=4096)
def _packed(host: str) -> bytes:
    address = ipaddress.ip_address(host)
    return (getattr(address, "ipv4_mapped", None) or address).packed


@contextmanager
def open_capture(path: str | os.PathLike[str], local: SocketAddress) -> Iterator[Capture]:
    """An earlier capture is kept under a numbered name. Raises InputError."""
    try:
        _set_aside(Path(path))
        file = Path(path).open("wb", _BUFFER)  # noqa: SIM115
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}", option="pcap") from None
    try:
        capture = Capture(file, local)
        capture.flush()
        yield capture
        capture.flush()
    finally:
        with suppress(OSError):
            file.close()


def _set_aside(path: Path) -> None:
    # A pipe's reader could stall the rounds.
    if str(path) == "-" or (path.exists() and not path.is_file()):
        raise InputError(f"must be a regular file, and {path} is not", option="pcap")
    if path.exists() and path.stat().st_size:
        with path.open("rb") as file:
            if file.read(4) not in _MAGICS:
                raise InputError(f"{path} exists, and is not a pcap file", option="pcap")
        names = (path.with_stem(f"{path.stem}.{n}") for n in itertools.count(1))
        kept = path.rename(next(name for name in names if not name.exists()))
        _logger.info("the earlier capture is now %s", kept)
