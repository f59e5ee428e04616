"""A station's core with its diagnosis and its page, whose rounds a test plays in virtual time."""

import asyncio
import itertools
import threading
from contextlib import AsyncExitStack, contextmanager
from types import SimpleNamespace

from commonack.incidents import KERNEL_DROPS
from commonack.net.addresses import Address
from commonack.net.http import serve_http
from commonack.net.tasks import in_background
from commonack_basestation import StationConfig
from commonack_basestation.core.diagnosis import Diagnosis
from commonack_basestation.deny_list import DenyList
from commonack_basestation.page.routes import AllowedHosts, LivePage
from commonack_basestation.page.view import StationView
from tests.support import KEY, OTHER_KEY, close_round, keep_all, new_station, uplink

SOURCE = "192.0.2.7", 4000


class Watched:
    def __init__(self, keep=keep_all, denied=(), **settings):
        self.core, self._deny_list = new_station(**settings), DenyList(None)
        self.diagnosis = Diagnosis(self.core.settings)
        self.now, self._keep, self._numbers = 0.0, keep, itertools.count()
        self.deny(*denied)
        self._station = SimpleNamespace(address="", group=None, rounds=0, delivered=0)
        config = StationConfig(**{"round_ms": 1000} | settings)
        parts = self.core, self.diagnosis, self._deny_list, config
        self.view = StationView(self._station, list, *parts, lambda: self.now)
        self.core.rejects.tap = self.view.discards.add

    def deny(self, *devices):
        self._deny_list.devices = frozenset(devices)
        self.core.deny(devices)

    def round(self, *datagrams):
        self.now += self.core.period / 2
        self.core.receive_all((datagram, SOURCE) for datagram in datagrams)
        self.now += self.core.period / 2
        closed, ack = close_round(self.core, keep=self._keep)
        self._station.rounds += 1
        self.diagnosis.observe(closed, self.core.incidents, None)
        self.view.observe(closed, self.core.incidents)
        return ack

    def play(self, rounds, new=0, late=0, repeated=0, forged=0, dropped=0):
        """Rounds with so many uplinks of each kind, and so many that the socket drops."""
        for _ in range(rounds):
            round, number = self.core.open_round, next(self._numbers)
            self.core.incidents[KERNEL_DROPS] += dropped
            self.round(
                *(uplink(device, number, round) for device in range(new)),
                *(uplink(1000 + device, number, round - 1) for device in range(late)),
                *(uplink(2000 + device, 0, round) for device in range(repeated)),
                *(uplink(3000 + n, number, round, key=OTHER_KEY) for n in range(forged)),
            )

    def send(self, device, key=KEY):
        self.round(uplink(device, next(self._numbers), self.core.open_round, key=key))

    def find(self, device):
        return self.view.search.answer(str(device))

    def fates(self, device):
        return [row.fate for row in self.find(device).uplinks]


@contextmanager
def served(watched):
    """Serves the page from a thread. Yields its URL, and a way to make a call in that thread."""
    loop, stack = asyncio.new_event_loop(), AsyncExitStack()
    (thread := threading.Thread(target=loop.run_forever)).start()
    started, ended = threading.Event(), asyncio.Event()

    async def no_messages(device):
        return []

    async def serve():
        downlinks = SimpleNamespace(messages=no_messages)
        page = LivePage(watched.view, AllowedHosts(None, None), downlinks)
        async with stack, in_background(page.send_updates()):
            server = serve_http(Address("127.0.0.1", 0), page.respond)
            watched.address = await stack.enter_async_context(server)
            started.set()
            await ended.wait()

    def call(function, *arguments, **keywords):
        async def run():
            function(*arguments, **keywords)

        asyncio.run_coroutine_threadsafe(run(), loop).result()

    serving = asyncio.run_coroutine_threadsafe(serve(), loop)
    try:
        assert started.wait(60)
        yield f"http://{watched.address}/", call
    finally:
        call(ended.set)
        serving.result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


# Each trouble's reason, the station's settings, and a round that has the trouble.
TROUBLES = [
    ("collisions", {"uplink": "irsa:slots=20"}, {"new": 40}),
    ("frame", {"scheme": "concat", "ack_bits": 256}, {"new": 20}),
    ("socket", {}, {"new": 50, "dropped": 50}),
    ("barring", {"uplink": "aloha:slots=20", "barring": True}, {"new": 60}),
    ("late", {}, {"late": 3}),
    ("missed_acks", {}, {"new": 2, "repeated": 20}),
    ("wrong_key", {}, {"new": 3, "forged": 1}),
    ("silence", {}, {}),
]
