"""The gateway command's daemon: its core between the forwarders' socket and a station's link."""

import asyncio
import logging
import random
from collections import Counter
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from ipaddress import ip_address
from itertools import islice

from commonack.incidents import KERNEL_DROPS, SEND_ERRORS, occurred
from commonack.keys import DeviceKey, RootKey
from commonack.net import addresses
from commonack.net.metrics import Metric, incidents_metric
from commonack.net.receiver import Receiver, listening_socket
from commonack.net.status import serve_status
from commonack.net.tasks import in_background
from commonack.problems import LimitedWarnings, warn_of_growth
from commonack.wire.announcement import ANNOUNCEMENT
from commonack_device.core.fresh_frames import FreshFrames
from commonack_device.link.frame_watchdog import FrameWatchdog
from commonack_device.link.link import MAINTAIN_SECONDS, Link
from commonack_device.link.options import NetworkOptions
from commonack_relay.gateway.core import GatewayCore
from commonack_relay.gateway.semtech import LONGEST_DATAGRAM, Ignored, format_eui
from commonack_relay.gateway.settings import GatewaySettings
from commonack_relay.gateway.transmitter import Outgoing

# The most of the gateways' datagrams between two looks at the clock, lest a flood delay frames.
_BATCH = 32
# The receive buffer to ask for. It is small, since a datagram that has waited long is of no use.
_BUFFER_BYTES = 1 << 20
# A first frame is not missed before this, since a round at SF12 takes about half a minute.
_FIRST_FRAME_SECONDS = 45

_logger = logging.getLogger("commonack")


class GatewayDaemon:
    """A running `commonack gateway`.

    Attributes:
        address: where it listens for packet forwarders.
        metrics_address: where it answers /metrics and /health, or None.
    """

    def __init__(
        self,
        core: GatewayCore,
        settings: GatewaySettings,
        socket: Receiver,
        link: Link,
        watchdog: FrameWatchdog,
    ) -> None:
        self.core = core
        self.address = str(socket.address)
        self.metrics_address: str | None = None
        self._settings = settings
        self._socket = socket
        self._link = link
        self._watchdog = watchdog
        self._now = asyncio.get_running_loop().time
        self._send_errors = 0
        self._warnings = LimitedWarnings()
        self._warned_of: dict[str, int] = {}
        self._connected: set[int] = set()

    @property
    def incidents(self) -> dict[str, int]:
        own = Counter({SEND_ERRORS: self._send_errors, KERNEL_DROPS: self._socket.kernel_drops()})
        return occurred(own + self.core.incidents + self._link.incidents)

    def _metrics(self) -> list[Metric]:
        core, now = self.core, self._now()
        ignored = {str(reason): core.ignored[reason] for reason in Ignored}
        duty = {format_eui(one.eui): one.allowance.share_used(now) for one in core.forwarders}
        return [
            Metric("gateway_connected", "Gateways that can be sent frames.", len(self._connected)),
            Metric("gateway_uplinks_total", "Uplinks passed to the station.", core.uplinks),
            Metric("gateway_packets_ignored_total", "Other packets that were heard.", ignored),
            Metric("gateway_frames_received_total", "Fresh, authentic frames.", core.frames),
            Metric(
                "gateway_requests_total", "Requests to send a packet.", core.transmitter.requests
            ),
            Metric("gateway_duty_cycle", "The share of the last hour on air.", duty, "gateway"),
            incidents_metric("gateway", self.incidents),
        ]

    def _problems(self) -> list[str]:
        core, now = self.core, self._now()
        connected = {one.eui: one for one in core.forwarders.connected(now)}
        problems = self._link.problems(now)
        if self._watchdog.silent or not core.period:
            problems.append("no frames are heard")
        if core.frames_problem:
            problems.append(f"the station's frames can't all be sent: {core.frames_problem}")
        if not connected and not self._settings.allowed:
            problems.append("no gateway is connected")
        for eui in self._settings.allowed or connected:
            one = connected.get(eui)
            if problem := (one.held_back or one.refusal) if one else "it is not connected":
                problems.append(f"the gateway {format_eui(eui)} leaves frames out: {problem}")
        return problems

    async def _run(self) -> None:
        core, link, housekeeping = self.core, self._link, self._now()
        while True:
            await link.alarm.wait(min(core.deadline, housekeeping))
            for arrival in link.arrivals():
                if await link.answer_relay_query(arrival, FreshFrames.DROPS):
                    continue
                if not core.from_station(arrival.datagram, arrival.time):
                    continue
                if arrival.datagram.startswith(ANNOUNCEMENT):
                    link.drop_copies_of(arrival)
                else:
                    link.followed(arrival, core.period)
            await self._read_gateways()
            self._send(core.poll(now := self._now()))
            if now >= housekeeping:
                await self._maintain(now)
                housekeeping = now + MAINTAIN_SECONDS

    async def _read_gateways(self) -> None:
        for datagram, time, source in islice(self._socket.drain_timed(LONGEST_DATAGRAM), _BATCH):
            answers, uplinks, news = self.core.from_gateway(datagram, source, time)
            self._send(answers)
            if news:
                self._warnings.warn(*news, time)
            for uplink in uplinks:
                if self._link.sockets:
                    await self._link.send(uplink)
                else:
                    self._send_errors += 1

    def _send(self, datagrams: Iterable[Outgoing]) -> None:
        self._send_errors += sum(not self._socket.send(*datagram) for datagram in datagrams)

    async def _maintain(self, now: float) -> None:
        await self._link.maintain(now)
        self._watchdog.check(self._link, now, self.core.incidents)
        warn_of_growth(self._warned_of, incidents := self.incidents)
        self._warned_of = incidents
        if problem := self.core.frames_problem:
            self._warnings.warn(problem, f"the station's frames can't all be sent: {problem}", now)
        connected = {one.eui: one.address for one in self.core.forwarders.connected(now)}
        for eui, address in connected.items():
            if address and eui not in self._connected:
                _logger.info("the gateway %s is connected from %s", format_eui(eui), address[0])
        for eui in self._connected - connected.keys():
            self._warnings.warn((eui, "silent"), f"the gateway {format_eui(eui)} is silent", now)
        self._connected = set(connected)


@asynccontextmanager
async def open_gateway(
    key: RootKey | DeviceKey, settings: GatewaySettings, listen: str, network: NetworkOptions
) -> AsyncIterator[GatewayDaemon]:
    """Serve packet forwarders at `listen` for the length of a block.

    Raises InputError for a bad option, and ends the block with it if the station's first frame
    can't be sent.
    """
    address = addresses.resolve(listen, "listen", any_port=True)
    if not settings.allowed and not ip_address(address.host.partition("%")[0]).is_loopback:
        _logger.warning("anyone who reaches %s can pose as a gateway; give --gateways", address)
    now = asyncio.get_running_loop().time()
    link = Link(key, network, now)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(link.close)
        socket = Receiver(listening_socket(address), link.alarm, _BUFFER_BYTES)
        stack.callback(socket.close)
        await link.maintain(now)
        core = GatewayCore(key.group, settings, random.SystemRandom())
        watchdog = FrameWatchdog(network.sync_timeout, now, patience=_FIRST_FRAME_SECONDS)
        daemon = GatewayDaemon(core, settings, socket, link, watchdog)
        status = serve_status(network.metrics, daemon)
        daemon.metrics_address = await stack.enter_async_context(status)
        async with in_background(daemon._run()):
            yield daemon
