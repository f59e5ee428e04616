"""The gateway command's daemon, which runs the core between a back end and a station's link."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing
from typing import TYPE_CHECKING, Any, Generic

from commonack.incidents import SEND_ERRORS, occurred
from commonack.keys import DeviceKey, RootKey
from commonack.net.status import DaemonStatus, Metric, incidents_metric, serve_status
from commonack.net.tasks import in_background
from commonack.options.device import NetworkOptions
from commonack.problems import LimitedWarnings, warn_of_growth
from commonack.wire.kinds import Kind, kind_of
from commonack_device.core.fresh_frames import FreshFrames
from commonack_device.link.frame_watchdog import FrameWatchdog
from commonack_device.link.link import MAINTAIN_SECONDS, Link
from commonack_relay.gateway.core import BackEnd, GatewayCore, Ignored, format_eui
from commonack_relay.gateway.semtech import SemtechBackEnd, listening_address
from commonack_relay.gateway.settings import GatewaySettings
from commonack_relay.gateway.transmitter import Route

if TYPE_CHECKING:
    from commonack.net.mqtt_broker import Broker

# How long to wait for the first frame before warning, since a round at SF12 takes half a minute.
_FIRST_FRAME_SECONDS = 45
# The longest that gateways' messages are read for at a time, so that a flood can't delay frames.
_READING_SECONDS = 0.005

_logger = logging.getLogger("commonack")


class GatewayDaemon(Generic[Route]):
    """A running `commonack gateway`.

    Attributes:
        address: where its back end meets the gateways.
        metrics_address: where it answers /metrics and /health, or None.
    """

    def __init__(
        self,
        core: GatewayCore[Route],
        settings: GatewaySettings,
        back_end: BackEnd[Route],
        link: Link,
        watchdog: FrameWatchdog,
    ) -> None:
        self.core = core
        self.address = back_end.address
        self.metrics_address: str | None = None
        self._settings = settings
        self._back_end = back_end
        self._link = link
        self._watchdog = watchdog
        self._now = asyncio.get_running_loop().time
        self._warnings = LimitedWarnings()
        self._warned_of: dict[str, int] = {}
        self._connected: set[int] = set()
        self._window_problem: str | None = None

    @property
    def incidents(self) -> dict[str, int]:
        return occurred(self._back_end.incidents + self.core.incidents + self._link.incidents)

    def metrics(self) -> list[Metric]:
        core, now = self.core, self._now()
        ignored = {str(reason): core.ignored[reason] for reason in Ignored}
        duty = {format_eui(eui): g.allowance.share_used(now) for eui, g in core.gateways.items()}
        others = {format_eui(eui): g.others.share_used(now) for eui, g in core.gateways.items()}
        return [
            Metric("gateway_connected", "Gateways that can be sent frames.", len(self._connected)),
            Metric("gateway_uplinks_total", "Uplinks passed to the station.", core.uplinks),
            Metric("gateway_packets_ignored_total", "Other packets that were heard.", ignored),
            Metric("gateway_frames_received_total", "Fresh, authentic frames.", core.frames),
            Metric(
                "gateway_requests_total", "Requests to send a packet.", core.transmitter.requests
            ),
            Metric("gateway_duty_cycle", "The share of the last hour on air.", duty, "gateway"),
            Metric("gateway_others_duty_cycle", "The same for other networks.", others, "gateway"),
            incidents_metric("gateway", self.incidents),
        ]

    def problems(self) -> list[str]:
        core, now = self.core, self._now()
        connected = {gateway.eui: gateway for gateway in core.connected(now)}
        problems = self._link.problems(now) + self._back_end.problems
        if self._watchdog.silent or not core.period:
            problems.append("no frames are heard")
        if core.frames_problem:
            problems.append(f"the station's frames can't all be sent: {core.frames_problem}")
        if self._settings.send_window and core.transmitter.window_problem:
            problems.append(core.transmitter.window_problem)
        if not connected and not self._settings.allowed:
            problems.append("no gateway is connected")
        for eui in self._settings.allowed or connected:
            gateway = connected.get(eui)
            problem = gateway.problem if gateway else "it is not connected"
            if problem:
                problems.append(f"the gateway {format_eui(eui)} leaves frames out: {problem}")
        return problems

    async def run(self) -> None:
        transmitter, next_maintenance = self.core.transmitter, self._now()
        while True:
            await self._link.alarm.wait(min(transmitter.deadline, next_maintenance))
            await self._read_station()
            await self._read_gateways()
            now = self._now()
            for request in transmitter.take_due(now):
                self._back_end.transmit(request, now)
            if now >= next_maintenance:
                await self._maintain(now)
                next_maintenance = now + MAINTAIN_SECONDS

    async def _read_station(self) -> None:
        core, link = self.core, self._link
        for arrival in link.arrivals():
            if await link.answer_relay_query(arrival, FreshFrames.DROPS):
                continue
            if not core.from_station(arrival.datagram, arrival.time):
                continue
            kind = kind_of(arrival.datagram)
            if kind is Kind.ANNOUNCEMENT:
                link.drop_copies_of(arrival)
            elif kind is Kind.FRAME:
                link.followed(arrival, core.period)

    async def _read_gateways(self) -> None:
        until = self._now() + _READING_SECONDS
        for uplinks, receptions, news in self._back_end.receive():
            if news:
                subject, text = news
                self._warnings.warn(subject, text, self._now())
            for reception, uplink in receptions:
                await self._link.report(reception, uplink)
            for uplink in uplinks:
                if self._link.sockets:
                    await self._link.send(uplink)
                else:
                    self.core.incidents[SEND_ERRORS] += 1
            if self._now() > until:
                return

    async def _maintain(self, now: float) -> None:
        await self._link.maintain(now)
        self._watchdog.check(self._link, now, self.core.incidents)
        incidents = self.incidents
        warn_of_growth(self._warned_of, incidents)
        self._warned_of = incidents
        if problem := self.core.frames_problem:
            self._warnings.warn(problem, f"the station's frames can't all be sent: {problem}", now)
        if (problem := self.core.transmitter.window_problem) != self._window_problem:
            self._window_problem = problem
            if problem:
                self._warnings.warn("send window", problem, now)
        connected = {gateway.eui: gateway.route for gateway in self.core.connected(now)}
        for eui, route in connected.items():
            if route is not None and eui not in self._connected:
                origin = self._back_end.describe(route)
                _logger.info("the gateway %s is connected from %s", format_eui(eui), origin)
        for eui in self._connected - connected.keys():
            self._warnings.warn((eui, "silent"), f"the gateway {format_eui(eui)} is silent", now)
        self._connected = set(connected)


@asynccontextmanager
async def open_gateway(
    key: RootKey | DeviceKey,
    settings: GatewaySettings,
    gateways_at: "str | Broker",
    network: NetworkOptions,
) -> AsyncIterator[GatewayDaemon[Any]]:
    """Serve gateways for the length of a block: at an address, or through ChirpStack's broker.

    Raises InputError for a bad option, and ends the block with it if the station's first frame
    can't be sent.
    """
    core = GatewayCore[Any](
        key.group, settings.region, settings.sf, settings.dbm, settings.send_window
    )
    now = asyncio.get_running_loop().time()
    link = Link(key, network, now)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(link.close)
        back_end: BackEnd[Any]
        if isinstance(gateways_at, str):
            address = listening_address(gateways_at, settings)
            server = SemtechBackEnd(core, settings, address, link.alarm)
            back_end = stack.enter_context(closing(server))
        else:
            # Imported here, since it needs an extra.
            from commonack_relay.gateway.chirpstack import ChirpStackBackEnd

            back_end = client = ChirpStackBackEnd(core, settings, gateways_at, link.alarm)
            await stack.enter_async_context(in_background(client.run()))
        await link.maintain(now)
        watchdog = FrameWatchdog(network.sync_timeout, now, patience=_FIRST_FRAME_SECONDS)
        daemon = GatewayDaemon[Any](core, settings, back_end, link, watchdog)
        status = serve_status(network.metrics, DaemonStatus(daemon.metrics, daemon.problems))
        daemon.metrics_address = await stack.enter_async_context(status)
        async with in_background(daemon.run()):
            yield daemon
