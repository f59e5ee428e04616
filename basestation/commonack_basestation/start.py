"""Starting a station: its sockets, its files and its broker."""

import asyncio
import inspect
import secrets
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Unpack

from commonack.channels import FleetUplink
from commonack.errors import InputError
from commonack.files.log import Stopped, open_log
from commonack.ids import ROUNDS
from commonack.keys import DeviceKey, RootKey
from commonack.net.status import DaemonStatus, serve_status
from commonack.net.tasks import in_background, require_unix
from commonack.options.definitions import takes_options
from commonack.options.keywords import ServeKeywords
from commonack.options.option import field_names
from commonack.options.station import ServeOptions, StationConfig, uplink_channel
from commonack_basestation.core.station import Station
from commonack_basestation.core.values import RoundSettings
from commonack_basestation.daemon import BaseStation, StationDaemon
from commonack_basestation.delivery.collector import Deliver
from commonack_basestation.delivery.destinations import open_destinations
from commonack_basestation.deny_list import DenyList
from commonack_basestation.link.link import StationLink, open_sockets
from commonack_basestation.page.routes import AllowedHosts, LivePage
from commonack_basestation.reporting import start_record


@takes_options(field_names(ServeOptions))
@asynccontextmanager
async def serve(
    key: RootKey | DeviceKey,
    deliver: Deliver,
    config: StationConfig | None = None,
    **options: Unpack[ServeKeywords],
) -> AsyncIterator[BaseStation]:
    """Run a station for the length of an `async with` block.

    `deliver` gets each round's new messages before they are acknowledged. It is called on the event
    loop, and if it returns a coroutine, as an `async def` does, that is awaited. The frame waits
    for it, so it should be quick. If it raises, the messages are not acknowledged, and the block
    ends with that error. With a `store`, `deliver` first gets any stored messages that it has not
    had yet. The keyword arguments are the options of docs/options.md.

    Raises InputError for a bad argument, or a device's key in place of the root key. Raises
    RunError if a file can't be maintained.
    """
    serving = ServeOptions(**options)
    async with open_station(key, deliver, config or StationConfig(), serving) as station:
        yield station


@asynccontextmanager
async def open_station(
    key: RootKey | DeviceKey,
    deliver: Deliver,
    config: StationConfig,
    serving: ServeOptions,
    fleets: Sequence[FleetUplink] = (),
) -> AsyncIterator[BaseStation]:
    """Like `serve`, but some `fleets` may have uplink models of their own."""
    require_unix("a station")
    if not isinstance(key, RootKey):
        raise InputError("a station needs the network's root key, not one device's key")
    # Calling a generator function runs none of its code, so the messages would be lost.
    is_generator = inspect.isgeneratorfunction(deliver) or inspect.isasyncgenfunction(deliver)
    if not callable(deliver) or is_generator:
        raise InputError("must be a plain or an async function, without yield", option="deliver")
    seed = secrets.randbits(64) if config.seed is None else config.seed
    settings = round_settings(config, seed, fleets)
    denied = DenyList(serving.deny)
    hosts = AllowedHosts(serving.metrics, serving.page_hosts)

    async with AsyncExitStack() as stack:
        listener, frames = await stack.enter_async_context(open_sockets(key, serving))
        # The log closes after the destinations, so that its final counts include the messages
        # that the broker never got.
        log_stack = await stack.enter_async_context(AsyncExitStack())
        destinations = await stack.enter_async_context(
            open_destinations(deliver, serving, config.round_ms / 1000, config.mtu)
        )
        capture = None
        if serving.pcap is not None:
            # Imported here because dpkt would add megabytes to every station.
            from commonack_basestation.link.pcap import PcapWriter

            capture = PcapWriter(serving.pcap, listener.socket.address)
            stack.callback(capture.close)
        log = log_stack.enter_context(open_log(serving.log, exclusive=True))

        core = Station(
            key,
            settings,
            first_round=secrets.randbelow(ROUNDS),
            now=asyncio.get_running_loop().time(),
            has_store=serving.store is not None,
        )
        link = StationLink(listener, frames, capture)
        daemon = StationDaemon(core, link, destinations, log, denied)
        station = daemon.station
        if serving.metrics is not None:
            view = daemon.open_view(config, fleet_uplinks=bool(fleets))
            page = LivePage(view, hosts, station.downlinks)
            status = DaemonStatus(daemon.metrics, daemon.problems)
            server = serve_status(serving.metrics, status, page.respond)
            station.metrics_address = await stack.enter_async_context(server)
            await stack.enter_async_context(in_background(page.send_updates()))

        log.write(start_record(config, settings.uplink, station.address, station.group or ""))
        log_stack.callback(log.write, Stopped())
        log_stack.callback(daemon.note_incidents)
        async with in_background(daemon.run()):
            yield station


def round_settings(
    config: StationConfig, seed: int, fleets: Sequence[FleetUplink] = ()
) -> RoundSettings:
    """The settings for a station's core. Raises InputError if the uplink model's file is bad."""
    uplink = uplink_channel(config, seed, fleets)
    return RoundSettings(config.round_ms, config.sizing(32), uplink, seed, config.barring)
