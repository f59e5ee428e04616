"""Starting an agent: its files, its link and its fleet."""

import asyncio
import os
import secrets
from collections.abc import AsyncIterator
from contextlib import AbstractContextManager, AsyncExitStack, asynccontextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from commonack.files.log import open_log
from commonack.ids import BOOT_BITS
from commonack.keys import DeviceKey, RootKey
from commonack.net.status import serve_status
from commonack.net.tasks import in_background
from commonack_device.agent import Agent
from commonack_device.config import DeviceConfig, downlink_channel
from commonack_device.emulation.lora_fleet import fleet_class
from commonack_device.link.frame_watchdog import FrameWatchdog
from commonack_device.link.link import Link
from commonack_device.link.options import NetworkOptions
from commonack_device.log_records import start_record
from commonack_device.traffic.sources import Traffic

if TYPE_CHECKING:
    from commonack_device.state import State


@asynccontextmanager
async def open_agent(
    key: RootKey | DeviceKey,
    config: DeviceConfig,
    traffic: Traffic | None,
    network: NetworkOptions,
    state: "State | None",
    log: str | os.PathLike[str] | None,
) -> AsyncIterator[Agent]:
    """Like `connect`, but with an open state, and any `traffic` to play from the first frame."""
    now = asyncio.get_running_loop().time()
    own_device = key.device if isinstance(key, DeviceKey) else None
    if config.wait_for_station:
        network = replace(network, sync_timeout=0)
    link = Link(key, network, now)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(link.close)
        await link.maintain(now)
        record = stack.enter_context(open_log(log))
        seed = secrets.randbits(64) if config.seed is None else config.seed
        new_boot = partial(secrets.randbits, BOOT_BITS)
        downlink = downlink_channel(config, seed)
        fleet = fleet_class(config)(
            key, config, downlink, traffic, seed=seed, new_boot=new_boot, journal=state
        )
        watch = FrameWatchdog(
            network.sync_timeout, now, uses_up_transmissions=not config.wait_for_station
        )
        agent = Agent(fleet, own_device, link, watch, record, state)
        status = serve_status(network.metrics, agent)
        agent.metrics_address = await stack.enter_async_context(status)
        record.write(start_record(config, downlink, traffic))
        stack.callback(agent._close)
        async with in_background(agent._run()):
            yield agent


def state_at(path: str | os.PathLike[str] | None) -> AbstractContextManager["State | None"]:
    """A context manager that opens the state file, or yields None if there is no path."""
    if path is None:
        return nullcontext()
    # Imported lazily, because SQLite would add a megabyte to each of many agent processes.
    from commonack_device.state import open_state

    return open_state(path)
