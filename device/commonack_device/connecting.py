"""`connect`: running devices from a Python program."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from commonack.keys import DeviceKey, RootKey
from commonack.net.tasks import require_unix
from commonack_device.agent import Agent
from commonack_device.config import DeviceConfig
from commonack_device.link.options import NetworkOptions
from commonack_device.start import open_agent, state_at


@asynccontextmanager
async def connect(
    key: RootKey | DeviceKey,
    config: DeviceConfig | None = None,
    *,
    station: str = NetworkOptions.station,
    delivery: str = NetworkOptions.delivery,
    group: str | None = None,
    interface: str | None = None,
    sync_timeout: float = NetworkOptions.sync_timeout,
    metrics: str | None = None,
    state: str | os.PathLike[str] | None = None,
    log: str | os.PathLike[str] | None = None,
) -> AsyncIterator[Agent]:
    """Run devices for the length of an `async with` block.

    At its end, unsettled messages are given up, or with a `state` file kept for the next start.
    The keyword arguments are the options of docs/options.md. Raises InputError for a bad one.
    After `sync_timeout` seconds the block ends with InputError if the station's name is still
    unknown, and with RunError if no frame has been heard. Under `config.wait_for_station` it
    waits for ever instead.
    """
    network = NetworkOptions(
        station=station,
        delivery=delivery,
        group=group,
        interface=interface,
        sync_timeout=sync_timeout,
        metrics=metrics,
    )
    require_unix("a device agent")
    with state_at(state) as saved:
        async with open_agent(key, config or DeviceConfig(), None, network, saved, log) as agent:
            yield agent
