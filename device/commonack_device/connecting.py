"""`connect`: running devices from a Python program."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Unpack

from commonack.keys import DeviceKey, RootKey
from commonack.net.tasks import require_unix
from commonack.options.definitions import takes_options
from commonack.options.device import ConnectOptions, DeviceConfig
from commonack.options.keywords import ConnectKeywords
from commonack.options.option import field_names
from commonack_device.agent import Agent, open_agent, state_at


@takes_options(field_names(ConnectOptions))
@asynccontextmanager
async def connect(
    key: RootKey | DeviceKey,
    config: DeviceConfig | None = None,
    **options: Unpack[ConnectKeywords],
) -> AsyncIterator[Agent]:
    """Run devices for the length of an `async with` block.

    At its end, unsettled messages are given up, or with a `state` file kept for the next start.
    The keyword arguments are the options of docs/options.md. Raises InputError for a bad one.
    After `sync_timeout` seconds the block ends with InputError if the station's name is still
    unknown, and with RunError if no frame has been heard. Under `config.wait_for_station` it
    waits for ever instead.
    """
    chosen = ConnectOptions(**options)
    require_unix("a device agent")
    config = config or DeviceConfig()
    with state_at(chosen.state) as state:
        async with open_agent(key, config, None, chosen, state, chosen.log) as agent:
            yield agent
