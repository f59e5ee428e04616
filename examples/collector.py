"""A station inside a program: python collector.py network.key. Ctrl-C ends it."""

import asyncio
import sys
from collections.abc import Sequence
from contextlib import suppress

from commonack import load_key
from commonack_basestation import Message, serve


def show(messages: Sequence[Message]) -> None:
    for message in messages:
        print(f"device {message.device} sent {message.data!r}", flush=True)


async def main(key_file: str) -> None:
    async with serve(load_key(key_file), show, store="messages.db"):
        await asyncio.Event().wait()


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        asyncio.run(main(sys.argv[1]))
