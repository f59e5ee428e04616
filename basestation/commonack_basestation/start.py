"""Starting a station: its sockets, its files and its broker.

SQLite, dpkt and aiomqtt are imported only if they are asked for. The command imports this module in
every agent too, where they would add megabytes.
"""

import asyncio
import inspect
import logging
import os
import secrets
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING

from commonack.errors import InputError, check_integer
from commonack.files.log import Stopped, open_log
from commonack.ids import ROUNDS
from commonack.keys import DeviceKey, RootKey
from commonack.net import addresses, receiver
from commonack.net.status import serve_status
from commonack.net.tasks import in_background
from commonack_basestation.config import StationConfig
from commonack_basestation.core.message import Deliver
from commonack_basestation.core.station import Station
from commonack_basestation.daemon import BaseStation
from commonack_basestation.delivery.feeds import Feed, MemoryFeed, StoreFeed
from commonack_basestation.delivery.outlet import Outlet, StoredOutlet
from commonack_basestation.downlink import open_downlink
from commonack_basestation.records import start_record

if TYPE_CHECKING:
    from commonack_basestation.delivery.broker import Broker
    from commonack_basestation.delivery.mqtt import Publisher

DEFAULT_NETWORK = "default"
_Path = str | os.PathLike[str]

_logger = logging.getLogger("commonack")


@asynccontextmanager
async def serve(
    key: RootKey | DeviceKey,
    deliver: Deliver,
    config: StationConfig | None = None,
    *,
    listen: str = addresses.DEFAULT_STATION,
    delivery: str = "auto",
    group: str | None = None,
    interface: str | None = None,
    ttl: int = 1,
    receive_buffer: int = receiver.DEFAULT_BUFFER,
    metrics: str | None = None,
    store: _Path | None = None,
    mqtt: str | None = None,
    network: str = DEFAULT_NETWORK,
    mqtt_ca: _Path | None = None,
    mqtt_cert: _Path | None = None,
    mqtt_key: _Path | None = None,
    pcap: _Path | None = None,
    log: _Path | None = None,
) -> AsyncIterator[BaseStation]:
    """Run a station for the length of an `async with` block.

    `deliver` is a plain function that gets each round's new messages before they are acknowledged.
    It holds up the frame, so it should be quick. If it raises, they are not acknowledged, and the
    block ends with that error. With a `store`, it starts with any stored messages that it has not
    had yet. The keyword arguments are the options of docs/options.md.

    Raises InputError for a bad argument or a device's key, and RunError if a file can't be kept.
    """
    config = config or StationConfig()
    if not isinstance(key, RootKey):
        raise InputError("a station needs the network's root key, not one device's key")
    if not callable(deliver) or inspect.iscoroutinefunction(deliver):
        raise InputError("must be a plain function, not a coroutine", option="deliver")
    addresses.check_delivery(delivery)
    check_integer("ttl", ttl, 0, 255)
    check_integer("receive_buffer", receive_buffer, 4096, 2**30 - 1)
    address = addresses.resolve(listen, "listen", any_port=True)
    target = addresses.resolve_group(group, address.is_ipv6)
    broker = None
    if mqtt is not None:
        from commonack_basestation.delivery.broker import parse_broker

        if not find_spec("aiomqtt"):
            raise InputError("needs the mqtt extra; pip install aiomqtt", option="mqtt")
        broker = parse_broker(mqtt, network, mqtt_ca, mqtt_cert, mqtt_key)

    async with AsyncExitStack() as stack:
        uplink = stack.enter_context(receiver.listen(address, receive_buffer))
        downlink = await stack.enter_async_context(
            open_downlink(key, uplink, delivery, target, interface, ttl)
        )
        outlet, publisher = await _open_outlet(stack, deliver, store, broker)
        capture = None
        if pcap is not None:
            from commonack_basestation.capture import open_capture

            capture = stack.enter_context(open_capture(pcap, uplink.address))
            downlink.tap = capture.sent
        record = stack.enter_context(open_log(log))
        core = Station(
            key,
            config,
            outlet,
            first_round=secrets.randbelow(ROUNDS),
            seed=secrets.randbits(64) if config.seed is None else config.seed,
            now=asyncio.get_running_loop().time(),
        )
        station = BaseStation(core, uplink, downlink, outlet, record, capture, publisher)
        station.group = str(target) if downlink.groups else None
        station.metrics_address = await stack.enter_async_context(serve_status(metrics, station))
        record.write(start_record(config, station.address, station.group or ""))
        try:
            async with in_background(station._run()):
                yield station
        finally:
            record.note_incidents(station.incidents)
            record.write(Stopped())


async def _open_outlet(
    stack: AsyncExitStack, deliver: Deliver, store: _Path | None, broker: "Broker | None"
) -> "tuple[Outlet, Publisher | None]":
    feed: Feed
    if store is None:
        feed = MemoryFeed()
        outlet = Outlet(deliver, feed if broker else None)
        stack.callback(_warn_of_unpublished, feed)
    else:
        from commonack_basestation.delivery.store import open_store

        opened = stack.enter_context(open_store(store))
        outlet, feed = StoredOutlet(deliver, opened), StoreFeed(opened, "mqtt")
    if broker is None:
        return outlet, None
    from commonack_basestation.delivery.mqtt import publishing

    return outlet, await stack.enter_async_context(publishing(broker, feed))


def _warn_of_unpublished(feed: MemoryFeed) -> None:
    if feed.messages:
        _logger.error("messages never published: %d; --store would keep them", len(feed.messages))
