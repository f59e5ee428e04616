"""Starting a station: its sockets, its files and its broker.

SQLite, dpkt and paho are imported only if they are asked for. The command imports this module in
every agent too, where they would add megabytes.
"""

import asyncio
import inspect
import os
import secrets
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing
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
from commonack_basestation.delivery.backlog import Backlog, MemoryBacklog, StoreBacklog
from commonack_basestation.delivery.sinks import DirectSink, StoreSink
from commonack_basestation.delivery.store_pruner import parse_keep
from commonack_basestation.deny_list import DenyList
from commonack_basestation.link.frame_sender import open_frame_sender
from commonack_basestation.link.listener import Listener
from commonack_basestation.log_records import start_record

if TYPE_CHECKING:
    from commonack_basestation.delivery.mqtt.broker import Broker
    from commonack_basestation.delivery.mqtt.publisher import Publisher

DEFAULT_NETWORK = "default"
_Path = str | os.PathLike[str]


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
    keep: str | None = None,
    deny: _Path | None = None,
    mqtt_client_id: str | None = None,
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
    if keep is not None and store is None:
        raise InputError("applies only with --store", option="keep")
    keep_seconds = None if keep is None else parse_keep(keep)
    name = addresses.parse(listen, "listen", any_port=True)
    address = addresses.resolve(listen, "listen", any_port=True)
    target = addresses.resolve_group(group, address.is_ipv6)
    broker = None
    if mqtt is not None:
        from commonack_basestation.delivery.mqtt.broker import TlsFiles, parse_broker

        if not find_spec("paho"):
            raise InputError("needs the mqtt extra; pip install paho-mqtt", option="mqtt")
        broker = parse_broker(mqtt, network, mqtt_client_id, TlsFiles(mqtt_ca, mqtt_cert, mqtt_key))
    denied = DenyList(deny)

    async with AsyncExitStack() as stack:
        uplink = stack.enter_context(receiver.listen(address, receive_buffer))
        frame_sender = await stack.enter_async_context(
            open_frame_sender(key, uplink, delivery, target, interface, ttl)
        )
        # It ends last, so that the log's final counts include what the broker never got.
        last_records = await stack.enter_async_context(AsyncExitStack())
        sink, publisher = await _open_sink(stack, deliver, store, keep_seconds, broker)
        capture = None
        if pcap is not None:
            from commonack_basestation.link.pcap import Capture

            capture = stack.enter_context(closing(Capture(pcap, uplink.address)))
            frame_sender.tap = capture.sent
        record = last_records.enter_context(open_log(log))
        core = Station(
            key,
            config,
            sink,
            first_round=secrets.randbelow(ROUNDS),
            seed=secrets.randbits(64) if config.seed is None else config.seed,
            now=asyncio.get_running_loop().time(),
        )
        listener = Listener(name, uplink)
        station = BaseStation(
            core, listener, frame_sender, sink, record, capture, publisher, denied
        )
        station.group = str(target) if frame_sender.multicasts else None
        station.metrics_address = await stack.enter_async_context(serve_status(metrics, station))
        record.write(start_record(config, station.address, station.group or ""))
        last_records.callback(record.write, Stopped())
        last_records.callback(lambda: record.note_incidents(station.incidents))
        async with in_background(station._run()):
            yield station


async def _open_sink(
    stack: AsyncExitStack,
    deliver: Deliver,
    store: _Path | None,
    keep: float | None,
    broker: "Broker | None",
) -> "tuple[DirectSink, Publisher | None]":
    backlog: Backlog | None = None
    if store is None:
        backlog = MemoryBacklog() if broker else None
        sink = DirectSink(deliver, backlog)
        stack.callback(sink.count_unpublished)
    else:
        from commonack_basestation.delivery.store import open_store

        opened = stack.enter_context(open_store(store))
        sink = StoreSink(deliver, opened, keep)
        backlog = StoreBacklog(opened, "mqtt") if broker else None
    if broker is None or backlog is None:
        return sink, None
    from commonack_basestation.delivery.mqtt.publisher import publishing

    return sink, await stack.enter_async_context(publishing(broker, backlog))
