"""A device inside a program: python sensor.py FILE, with a FILE from `commonack keys device`."""

import asyncio
import sys

from commonack import load_key
from commonack_device import DeviceConfig, connect


async def main(key_file: str) -> None:
    config = DeviceConfig(repair=True, max_tx=20)
    async with connect(load_key(key_file), config, state="sensor.db") as agent:
        for reading in (b"18.5", b"18.7", b"19.1"):
            outcome = await agent.send(reading)
            print(reading, "arrived" if outcome.acked else f"was given up: {outcome.reason}")


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
