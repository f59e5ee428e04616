"""What the live page adds to a station's CPU time a message, with five pages open."""

import socket
import statistics
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from benchmarks.finding import Finding
from benchmarks.load import loaded_station, measure_cost, overruns
from commonack.net.addresses import LOOPBACK, free_port

PAGES = 5
# Many short turns, since the machine's speed changes by far more than is being measured.
TURNS, ROUNDS = 30, 10


@contextmanager
def _pages_open(port: int) -> Iterator[None]:
    """Pages that follow the updates, and one more client that asks for them and never reads."""
    with ExitStack() as stack:
        for page in range(PAGES + 1):
            client = stack.enter_context(socket.socket())
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**16 if page else 1)
            client.connect((LOOPBACK, port))
            client.sendall(b"GET /page/events HTTP/1.1\r\nHost: localhost\r\n\r\n")
            if page:
                assert client.recv(12) == b"HTTP/1.1 200"
                reader = threading.Thread(target=_read_all, args=[client])
                reader.start()
                stack.callback(reader.join)
                stack.callback(client.shutdown, socket.SHUT_RDWR)
        yield


def _read_all(client: socket.socket) -> None:
    with suppress(ConnectionError):
        while client.recv(2**16):
            pass


def run() -> Iterator[Finding]:
    watched_port, other_port = free_port(), free_port()
    with (
        loaded_station(10_000, "--metrics", f"{LOOPBACK}:{watched_port}") as watched,
        loaded_station(10_000, "--metrics", f"{LOOPBACK}:{other_port}") as unwatched,
        loaded_station(10_000) as plain,
    ):
        # The first scrape loads a library, so both stations get one.
        before, _ = overruns(watched_port), overruns(other_port)
        with _pages_open(watched_port):
            stations = watched, unwatched, plain
            turns = [[measure_cost(one, ROUNDS) for one in stations] for _ in range(TURNS)]
        late = overruns(watched_port) - before
    for n, what, target in ((1, "no page open", 1.05), (2, "no --metrics", None)):
        ratios = [turn[0] / turn[n] for turn in turns]
        low, median, high = statistics.quantiles(ratios)
        detail = f"half the turns gave {low:.3f} to {high:.3f}"
        yield Finding(f"CPU time a message, over that with {what}", median, detail, at_most=target)
    yield Finding("late rounds", late, at_most=0)
