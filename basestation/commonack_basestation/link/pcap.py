"""`--pcap`: every datagram that a station reads or sends, as raw IP packets (docs/captures.md)."""

import io
import ipaddress
import logging
import os
import time
from collections import Counter
from functools import lru_cache
from pathlib import Path

import dpkt

from commonack.errors import InputError
from commonack.files.appender import STDOUT, Appender
from commonack.files.held_file import numbered_name
from commonack.files.worker import Spool
from commonack.incidents import PCAP_ERRORS
from commonack.net.addresses import SocketAddress
from commonack.problems import JobHealth

# pcap's LINKTYPE_RAW: packets start at the IP header.
_RAW_IP = 101
_MAGICS = (b"\xa1\xb2\xc3\xd4", b"\xd4\xc3\xb2\xa1")
# Packets are written at the end of each round, and sooner if they fill this many bytes.
_BUFFER = 2**20

_logger = logging.getLogger("commonack")


class PcapWriter:
    """Writes datagrams to a pcap file. An existing capture is kept under a numbered name.

    Raises InputError if the file can't be opened. Later write errors don't stop the station.
    """

    def __init__(self, path: str | os.PathLike[str], local: SocketAddress) -> None:
        # Refuse pipes, since each capture needs a file that it can start afresh.
        if path == STDOUT or (Path(path).exists() and not Path(path).is_file()):
            raise InputError(f"must be a regular file, and {path} is not", option="pcap")
        self.incidents: Counter[str] = Counter()
        self.local = local
        self._health = JobHealth(
            counts_as=(self.incidents, PCAP_ERRORS),
            meanwhile="the capture lacks these packets, and all else goes on",
            recovery="the capture is written again",
            steady_seconds=1,
        )
        try:
            self._file = Appender(path, _set_aside, exclusive=True)
        except InputError as error:
            raise InputError(error.problem, option="pcap") from None
        self._buffer = io.BytesIO()
        self._writer = dpkt.pcap.Writer(self._buffer, snaplen=65535, linktype=_RAW_IP)
        self._file.start_with(self._take_buffer())
        self._spool = Spool("capture", self._append)
        self.reopen_if_moved()

    def received(self, datagram: bytes, source: SocketAddress) -> None:
        self._write(datagram, source, self.local, _packed(source[0]))

    def sent(self, datagram: bytes, target: SocketAddress) -> None:
        self._write(datagram, self.local, target, _packed(target[0]))

    def flush(self) -> None:
        if (packets := self._take_buffer()) and not self._spool.put(packets):
            self._health.fail(f"too many packets wait for {self._file.name}")

    def reopen_if_moved(self) -> None:
        """Reopen the file if it was rotated."""
        self._spool.worker.submit(self._file.reopen_if_moved)

    def close(self) -> None:
        self.flush()
        self._spool.close(self._file.close)

    def _append(self, packets: bytes) -> None:
        with self._health:
            self._file.write(packets)

    def _take_buffer(self) -> bytes:
        data = self._buffer.getvalue()
        self._buffer.seek(0)
        self._buffer.truncate()
        return data

    def _write(
        self, datagram: bytes, source: SocketAddress, target: SocketAddress, peer: bytes
    ) -> None:
        udp = dpkt.udp.UDP(sport=source[1], dport=target[1], ulen=8 + len(datagram), data=datagram)
        # If the station and the peer differ in IP version, write the station's address as zeros.
        hosts = _packed(source[0]), _packed(target[0])
        src, dst = (host if len(host) == len(peer) else bytes(len(peer)) for host in hosts)
        protocol = dpkt.ip.IP_PROTO_UDP
        if len(peer) == 4:
            packet = dpkt.ip.IP(src=src, dst=dst, p=protocol, data=udp)
        else:
            packet = dpkt.ip6.IP6(src=src, dst=dst, nxt=protocol, data=udp, plen=len(udp), hlim=64)
        self._writer.writepkt(bytes(packet), time.time_ns() // 1000 / 1e6)
        if self._buffer.tell() > _BUFFER:
            self.flush()


@lru_cache(maxsize=4096)
def _packed(host: str) -> bytes:
    """An IP address as bytes. An IPv4-mapped IPv6 address gives the 4 bytes of IPv4."""
    address = ipaddress.ip_address(host)
    return (getattr(address, "ipv4_mapped", None) or address).packed


def _set_aside(path: Path) -> bytes:
    """Rename any existing capture, so that the new one starts in an empty file.

    Appending is unsafe, since a crash may have left half a packet.
    """
    if path.exists() and path.stat().st_size:
        with path.open("rb") as file:
            if file.read(4) not in _MAGICS:
                raise InputError(f"{path} exists, and is not a pcap file")
        _logger.info("the earlier capture is now %s", path.rename(numbered_name(path)))
    return b""
