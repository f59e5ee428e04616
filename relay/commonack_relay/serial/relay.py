"""Passing datagrams between nodes and a station. The nodes run the protocol and hold the keys."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import replace

from commonack.errors import DatagramError, Drop, InputError
from commonack.incidents import NODE_STALLS, OVERSIZE, SEND_ERRORS, occurred
from commonack.keys import DeviceKey, Mac, RootKey
from commonack.net.tasks import in_background
from commonack.options.device import NetworkOptions
from commonack.problems import LimitedWarnings, warn_of_growth
from commonack.wire.control import open_announcement
from commonack.wire.downlink import read_downlink
from commonack.wire.frame import check_mtu, open_any_frame, read_frame
from commonack.wire.hex_lines import from_hex, hex_at_end, longest_hex
from commonack.wire.kinds import Kind, kind_of
from commonack.wire.uplink import read_uplink_header, uplink_overhead
from commonack_device.link.frame_watchdog import FrameWatchdog
from commonack_device.link.link import MAINTAIN_SECONDS, Incoming, Link
from commonack_relay.listeners import Listeners
from commonack_relay.serial.node import Node

_LINE_ADVICE = (
    "that line was not sent. If it holds an uplink, print the uplink alone on a line, as pairs of "
    "hex digits; the bridge then sends it, or says what is wrong with it"
)

_logger = logging.getLogger("commonack")

# Hex of fewer bytes than this is text: it is more likely a number that the firmware prints than a
# bad uplink.
_FEWEST_UPLINK_BYTES = 16


class Relay:
    """Forwards the nodes' uplinks to the station, and its frames and announcements to them all.

    A downlink message goes only to the node that its device listens at. `uplinks` and `frames`
    count what it has forwarded.
    """

    def __init__(self, nodes: Sequence[Node], link: Link, group: Mac | None, mtu: int) -> None:
        self.uplinks = self.frames = 0
        self._nodes = nodes
        self._link = link
        self._group = group
        self._mtu = mtu
        self._listeners = Listeners[Node]()
        self._counts: Counter[str] = Counter()
        self._warnings = LimitedWarnings()

    @property
    def incidents(self) -> dict[str, int]:
        return occurred(self._counts + self._link.incidents)

    async def until_a_node_ends(self) -> None:
        async with asyncio.TaskGroup() as group:
            readers = [group.create_task(self._read(node)) for node in self._nodes]
            await asyncio.wait(readers, return_when=asyncio.FIRST_COMPLETED)
            for reader in readers:
                reader.cancel()

    async def _read(self, node: Node) -> None:
        async for line in node.lines():
            text = line.decode(errors="replace").strip("\0\ufffd\ufeff")
            try:
                uplink = uplink_in(text)
            except DatagramError as error:
                # Ignore the station's datagram silently, since it is only the node's echo.
                if error.field != "direction":
                    self._counts[error.reason] += 1
                    where = f"{error.field} at byte {error.offset}"
                    _logger.warning("%s: a bad uplink: %s: %s", node.name, where, error)
                continue
            if uplink and self._link.sockets:
                self.uplinks += 1
                self._listeners.note(uplink, node)
                await self._link.send(uplink)
            elif uplink:
                self._counts[SEND_ERRORS] += 1
            elif text.strip():
                _logger.info("%s: %s", node.name, text)
                if may_hide_an_uplink(text):
                    now = asyncio.get_running_loop().time()
                    self._warnings.warn(node.name, f"{node.name}: {_LINE_ADVICE}", now)

    async def listen(self, watchdog: FrameWatchdog) -> None:
        link, now = self._link, asyncio.get_running_loop().time
        warned_of = self.incidents
        drops = [Drop.MALFORMED, Drop.BAD_TAG] if self._group else [Drop.MALFORMED]
        while True:
            await link.alarm.wait(now() + MAINTAIN_SECONDS)
            for arrival in link.arrivals():
                if await link.answer_relay_query(arrival, drops):
                    continue
                try:
                    self._pass_on(arrival)
                except DatagramError as error:
                    self._counts[error.reason] += 1
            await link.maintain(now())
            incidents = self.incidents
            warn_of_growth(warned_of, incidents)
            warned_of = incidents
            watchdog.check(link, now(), self._counts)

    def _pass_on(self, arrival: Incoming) -> None:
        datagram, nodes = arrival.datagram, self._nodes
        kind = kind_of(datagram)
        if kind is Kind.ANNOUNCEMENT:
            # The nodes check that it is fresh.
            open_announcement(self._group, datagram)
            self._link.drop_copies_of(arrival)
        elif kind is Kind.DOWNLINK_MESSAGE:
            # It is for a node to refuse a message that answers no uplink, as `check` expects.
            nodes = self._listeners.sources_of(read_downlink(self._group, datagram).device) or nodes
        else:
            header, _ = open_any_frame(self._group, datagram)
            self._link.followed(arrival, header.round_ms / 1000)
        if len(datagram) > self._mtu:
            self._counts[OVERSIZE] += 1
            return
        if kind is Kind.FRAME:
            self.frames += 1
        line = datagram.hex().encode() + b"\n"
        for node in nodes:
            if node.is_open and not node.write(line):
                self._counts[NODE_STALLS] += 1


@asynccontextmanager
async def open_relay(
    nodes: Sequence[Node], key: RootKey | DeviceKey | None, network: NetworkOptions, mtu: int
) -> AsyncIterator[Relay]:
    """Open the nodes and the link, and run a relay between them. Raises InputError.

    With a key, the relay can subscribe to unicast, and forwards only authentic datagrams.
    """
    check_mtu(mtu)
    if key is None:
        if network.delivery == "unicast":
            raise InputError("a subscription needs --key-file", option="delivery")
        network = replace(network, delivery="multicast")
    now = asyncio.get_running_loop().time()
    link = Link(key, network, now)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(link.close)
        for node in nodes:
            stack.callback(node.close)
            await node.open()
        await link.maintain(now)
        relay = Relay(nodes, link, Mac(key.group) if key else None, mtu)
        async with in_background(relay.listen(FrameWatchdog(network.sync_timeout, now))):
            yield relay


def uplink_in(line: str) -> bytes | None:
    """The uplink that ends a line, or None if the line is other output.

    Raises DatagramError for a line of nothing but hex that is no uplink, and for an echo.
    """
    if at_end := hex_at_end(line):
        with suppress(DatagramError):
            read_uplink_header(at_end)
            return at_end
    whole = from_hex(line)
    if whole is None and at_end:
        # Many nodes' shells echo each line that they are sent, after their prompt.
        with suppress(DatagramError):
            if kind_of(at_end) is Kind.DOWNLINK_MESSAGE:
                read_downlink(None, at_end)
            else:
                read_frame(at_end)
            whole = at_end
    if whole is None or len(whole) < _FEWEST_UPLINK_BYTES:
        return None
    read_uplink_header(whole)
    return whole


def may_hide_an_uplink(line: str) -> bool:
    """Whether a line in which no uplink was found has enough hex for one."""
    return longest_hex(line) >= uplink_overhead(32)
