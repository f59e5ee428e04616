"""A sensor whose interval the station can set: python adjustable_sensor.py FILE, with its key."""

import asyncio
import random
import re
import sys

from commonack import load_key
from commonack_device import Agent, connect


class Sensor:
    def __init__(self, agent: Agent) -> None:
        self.agent = agent
        self.interval = 1

    async def report(self) -> None:
        while True:
            await self.agent.send(b"%.1f" % random.gauss(18, 1))
            await asyncio.sleep(self.interval)

    async def obey(self) -> None:
        # Each message is confirmed when the loop goes on. One that isn't understood is confirmed
        # too, since it would otherwise come again and hold up the next.
        async for message in self.agent.receive():
            if found := re.fullmatch(rb"interval=([1-9][0-9]{0,5})", message.data):
                self.interval = int(found[1])
                print(f"reporting every {self.interval} s", flush=True)


async def main(key_file: str) -> None:
    async with connect(load_key(key_file)) as agent:
        sensor = Sensor(agent)
        await asyncio.gather(sensor.obey(), sensor.report())


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
