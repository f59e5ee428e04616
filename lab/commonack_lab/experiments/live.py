"""A live run: a station and a fleet as separate processes, over UDP multicast.

This is the side of the process that starts them. It follows their logs, and serves the live page.
live_process.py is what they run.
"""

import asyncio
import logging
import math
import pickle
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import AsyncExitStack, ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from io import BufferedReader
from pathlib import Path
from typing import Any

import msgspec

from commonack.errors import InputError, RunError
from commonack.files.log import Record, RecordSink, StationStarted
from commonack.keys import RootKey
from commonack.net import addresses
from commonack.net.http import serve_http
from commonack.net.status import page_url
from commonack_basestation.page.front import PageFront, RunStatus
from commonack_basestation.page.routes import AllowedHosts
from commonack_device.fleets import ExperimentFleet
from commonack_device.traffic.sources import Periodic, Replay, devices_of
from commonack_lab.experiments.experiment import Experiment, ShouldStop
from commonack_lab.experiments.live_process import LiveJob
from commonack_lab.experiments.system import how_it_ended, module_command, usable_cores

_ANY_PORT = f"{addresses.LOOPBACK}:0"
_POLL_SECONDS = 0.1
_STOP_SECONDS = 20
# The message rate that one agent sustains with time to spare, even on a slow core.
_MESSAGES_A_SECOND = 5000
# The nice increment of agents when there are several. They can fill every core, and must yield to
# the station, or its socket buffer would overflow.
_NICENESS = 10
# The longest that a run waits at its end, for open pages to take the summary.
_LINGER_SECONDS = 3
_DECODER = msgspec.json.Decoder(Record)

_logger = logging.getLogger("commonack")


class RunPage:
    """The live page of a run, which a thread serves from its first scheme to its summary.

    With `require_address`, an address that is taken is an error. Otherwise a free port replaces it,
    since a scenario's `metrics` may be meant for a station that is running beside this run.

    Attributes:
        status: what the page shows of the run.
        measure: brings `status` up to date. It is called only while a page is open.
    """

    def __init__(self, address: str | None, hosts: str | None, *, require_address: bool) -> None:
        self.status: RunStatus | None = None
        self.measure: Callable[[], None] = lambda: None
        self.front = PageFront(AllowedHosts(address, hosts), lambda: self.status)
        self._address, self._require_address = address or _ANY_PORT, require_address
        self._unannounced_url: str | None = None

    @contextmanager
    def serving(self) -> Iterator[None]:
        """Serve the page until the block ends. Raises InputError if it can't listen."""
        bound: futures.Future[Any] = futures.Future()
        ended = threading.Event()
        with futures.ThreadPoolExecutor(1, "page") as thread:
            server = thread.submit(asyncio.run, self._serve(bound, ended))
            try:
                done, _ = futures.wait([bound, server], return_when=futures.FIRST_COMPLETED)
                self._unannounced_url = page_url(done.pop().result())
                yield
            finally:
                ended.set()

    @contextmanager
    def following(self, station: str) -> Iterator[None]:
        """Show the station that serves its own page at this address, until the block ends."""
        self.front.station = addresses.resolve(station, "metrics")
        if self._unannounced_url:
            _logger.info("the live page is at %s", self._unannounced_url)
            self._unannounced_url = None
        try:
            yield
        finally:
            self.front.station = None

    async def _serve(self, bound: futures.Future[Any], ended: threading.Event) -> None:
        async with AsyncExitStack() as stack:

            async def listen(text: str) -> str:
                address = addresses.resolve(text, "metrics", any_port=True)
                return await stack.enter_async_context(serve_http(address, self.front.respond))

            try:
                bound.set_result(await listen(self._address))
            except InputError:
                if self._require_address:
                    raise
                _logger.warning(
                    "cannot listen on %s, so the live page has a free port", self._address
                )
                bound.set_result(await listen(_ANY_PORT))
            await asyncio.to_thread(ended.wait)
            deadline = time.monotonic() + _LINGER_SECONDS
            while self.front.open_pages and time.monotonic() < deadline:  # noqa: ASYNC110
                await asyncio.sleep(_POLL_SECONDS)


def run_live(
    experiment: Experiment, sink: RecordSink, should_stop: ShouldStop, page: RunPage, **serving: Any
) -> None:
    """Run until the traffic has ended and drained, and pass both sides' logs to `sink`.

    It uses a fresh key and, unless told otherwise, free ports, so that runs can share a machine.
    `serving` has keyword arguments of `serve`, with `listen`, `delivery` and `group` among them.
    Raises the InputError or RunError of a side that fails.
    """
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="commonack-")))
        serving["group"] = serving["group"] or _free_group(serving["listen"])
        serving["listen"] = serving["listen"] or _ANY_PORT
        serving["metrics"] = _ANY_PORT
        job = LiveJob("station", RootKey.generate(), experiment, folder, serving)
        station = stack.enter_context(_start(job, sink))
        while station.address is None or not job.page_file.exists():
            station.require_running()
            time.sleep(_POLL_SECONDS / 5)
        stack.enter_context(page.following(job.page_file.read_text()))

        parts = _split_among_agents(experiment)
        niceness = _NICENESS if len(parts) > 1 else 0
        job = replace(job, role="fleet", station=station.address, niceness=niceness)
        fleets = [
            stack.enter_context(_start(replace(job, experiment=part, number=number), sink))
            for number, part in enumerate(parts)
        ]
        while True:
            running = [fleet.poll() for fleet in fleets]
            if not any(running) or should_stop():
                break
            # The station's log is read last, so that it covers every outcome that has been read.
            station.require_running()
            if page.front.open_pages:
                page.measure()
            time.sleep(_POLL_SECONDS)
        for fleet in fleets:
            fleet.ask_to_stop()
        for process in (*fleets, station):
            process.close()
            process.poll()


def _split_among_agents(experiment: Experiment) -> list[Experiment]:
    """One experiment for each agent. A heavy random load gets several, at most one a core."""
    # Processes can't share a medium, so devices that share a radio's air stay in one agent.
    if experiment.shared.radio:
        return [experiment]
    period, rate = experiment.station.round_ms / 1000, 0.0
    for fleet in experiment.fleets:
        if not isinstance(traffic := fleet.traffic, Replay):
            load = traffic.as_poisson(period) if isinstance(traffic, Periodic) else traffic
            rate += min(load.mean, traffic.devices) / period
    agents = max(min(math.ceil(rate / _MESSAGES_A_SECOND), usable_cores()), 1)
    shares: list[list[ExperimentFleet]] = [[] for _ in range(agents)]
    for fleet in experiment.fleets:
        parts = fleet.divided(min(agents, len(devices_of(fleet.traffic))))
        for share, part in zip(shares, parts, strict=False):
            share.append(part)
    return [replace(experiment, fleets=share) for share in shares if share]


def _free_group(listen: str | None) -> str:
    """The default multicast group of `listen`'s IP version, with a free port."""
    ipv6 = listen is not None and addresses.resolve(listen, "listen", any_port=True).is_ipv6
    return str(addresses.resolve_group(None, ipv6)._replace(port=addresses.free_port()))


class _LiveProcess:
    """The process of a station or a fleet, and the reader of its log.

    The log is a file rather than a pipe, since a full pipe would stall the process's rounds.

    Attributes:
        address: where a station listens, once its log has said so.
    """

    def __init__(self, job: LiveJob, log: BufferedReader, sink: RecordSink) -> None:
        self.address: str | None = None
        self._job = job
        self._log = log
        self._sink = sink
        self._partial_line = b""
        command = module_command("commonack_lab.experiments.live_process")
        # With a process group of its own, it gets no Ctrl-C, so the run can stop the fleets first.
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, process_group=0)
        assert self._process.stdin is not None
        self._pipe = self._process.stdin

    def send_job(self) -> None:
        with suppress(BrokenPipeError):
            pickle.dump(self._job, self._pipe)
            self._pipe.flush()

    def poll(self) -> bool:
        """Pass new records to the sink, and return whether it still runs. Raises if it failed."""
        status = self._process.poll()
        lines, _, self._partial_line = (self._partial_line + self._log.read()).rpartition(b"\n")
        records: list[Record] = _DECODER.decode_lines(lines)
        if records and isinstance(records[0], StationStarted):
            self.address = records[0].listen
        self._sink(records)
        if status and self._job.error_file.exists():
            raise pickle.loads(self._job.error_file.read_bytes())
        if status:
            raise RunError(f"the {self._job.role}'s process ended {how_it_ended(status)}")
        return status is None

    def require_running(self) -> None:
        if not self.poll():
            raise RunError(f"the {self._job.role} was stopped before the run had ended")

    def ask_to_stop(self) -> None:
        """Close the process's standard input, which tells it to stop."""
        with suppress(BrokenPipeError):
            self._pipe.close()

    def close(self) -> None:
        """Ask the process to stop, and kill it if that takes too long."""
        self.ask_to_stop()
        try:
            self._process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


@contextmanager
def _start(job: LiveJob, sink: RecordSink) -> Iterator[_LiveProcess]:
    job.log_file.touch()
    with job.log_file.open("rb") as log, closing(_LiveProcess(job, log, sink)) as process:
        process.send_job()
        yield process
