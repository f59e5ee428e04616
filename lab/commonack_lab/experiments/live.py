"""A live run: a station and a fleet as separate processes, over UDP multicast."""

import logging
import math
import pickle
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from io import BufferedReader
from pathlib import Path
from typing import Any

import msgspec

from commonack.errors import CommonackError, InputError, RunError
from commonack.files.log import Record, RecordSink, StationStarted
from commonack.keys import RootKey
from commonack.net import addresses
from commonack.net.status import page_url
from commonack_device.traffic.sources import Periodic, Replay, divide
from commonack_lab.experiments.experiment import Experiment, ShouldStop
from commonack_lab.experiments.live_process import Job, PageFiles, Role
from commonack_lab.experiments.system import usable_cores, write_whole

_ANY_PORT = f"{addresses.LOOPBACK}:0"
# Measuring competes with the rounds, so it takes at most this share of one core.
_SHARE = 0.05
_SHORTEST_PAUSE = 2

_logger = logging.getLogger("commonack")


class RunPage:
    """The run's side. Its stations serve the page one after another, at one address.

    With `insist`, an address that is taken is an error. Otherwise a free port replaces it, since a
    scenario's `metrics` may be meant for a station that is running beside this.

    Attributes:
        measure: returns the outcomes so far, as the page shows them, or None.
    """

    def __init__(self, address: str | None, *, insist: bool) -> None:
        self.measure: Callable[[], object] = lambda: None
        self._address, self._insist = address or _ANY_PORT, insist
        self._url: str | None = None
        self._next_measure = 0.0

    def choose_address(self) -> str:
        if not (self._insist or _is_free(self._address)):
            _logger.warning("cannot listen on %s, so the live page has a free port", self._address)
            self._address = _ANY_PORT
        return self._address

    def find_address(self, files: PageFiles) -> bool:
        """Say where the page is, if that is news. Returns whether the station has announced it."""
        if not files.address.exists():
            return False
        bound = files.address.read_text()
        # The host stays as the user wrote it, since the page answers to that name.
        self._address = f"{self._address.rpartition(':')[0]}:{bound.rpartition(':')[2]}"
        if self._url != page_url(bound):
            self._url = page_url(bound)
            _logger.info("the live page is at %s", self._url)
        return True

    def update(self, files: PageFiles) -> None:
        """Measure the outcomes again, if a page is open and enough time has passed."""
        started = time.monotonic()
        if started >= self._next_measure and files.watched.exists():
            # The page goes without if the disk is full, or the logs are too short to join.
            with suppress(OSError, CommonackError):
                files.watched.unlink()
                write_whole(files.outcomes, msgspec.json.encode(self.measure()), sync=False)
            pause = max((time.monotonic() - started) / _SHARE, _SHORTEST_PAUSE)
            self._next_measure = started + pause


def _is_free(text: str) -> bool:
    with suppress(InputError, OSError):
        address = addresses.resolve(text, "metrics", any_port=True)
        socket.create_server(address.for_socket, family=address.family).close()
        return True
    return False


_POLL_SECONDS = 0.1
_STOP_SECONDS = 20
# The message rate that one agent sustains with time to spare, even on a slow core.
_MESSAGES_A_SECOND = 5000
# The nice increment of agents when there are several. They can fill every core, and must yield to
# the station, or its socket buffer would overflow.
_NICENESS = 10
_DECODER = msgspec.json.Decoder(Record)


def run_live(
    experiment: Experiment,
    sink: RecordSink,
    should_stop: ShouldStop = lambda: False,
    *,
    listen: str | None = None,
    delivery: str = "auto",
    group: str | None = None,
    page: RunPage | None = None,
    **serving: Any,
) -> None:
    """Run until the traffic has ended and drained, and pass both sides' logs to `sink`.

    It uses a fresh key and, unless told otherwise, free ports, so that runs can share a machine.
    `serving` has any other keyword arguments of `serve`.
    Raises the InputError or RunError of a side that fails.
    """
    key = RootKey.generate()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="commonack-")))
        frames_to, page_files = group or _free_group(listen), PageFiles(folder)
        serving["metrics"] = page.choose_address() if page else None

        def start(
            role: Role, address: str, number: int = 0, part: Experiment = experiment
        ) -> _LiveProcess:
            files = folder / f"{role}{number}.jsonl", folder / f"{role}{number}.error"
            niceness = 0 if part is experiment else _NICENESS
            job = Job(role, key, part, address, delivery, frames_to, serving, *files, niceness)
            return stack.enter_context(_spawn(job, sink))

        station = start("station", listen or f"{addresses.LOOPBACK}:0")
        while station.address is None or (page and not page.find_address(page_files)):
            station.require_running()
            time.sleep(_POLL_SECONDS / 5)
        fleets = [start("fleet", station.address, *part) for part in enumerate(_parts(experiment))]
        while sum(fleet.poll() for fleet in fleets) and not should_stop():
            # The station's log is read last, so that it covers every outcome that has been read.
            station.require_running()
            if page:
                page.update(page_files)
            time.sleep(_POLL_SECONDS)
        for fleet in fleets:
            fleet.ask_to_stop()
        for worker in (*fleets, station):
            worker.finish()


def _parts(experiment: Experiment) -> list[Experiment]:
    """Split the experiment among agents. A heavy random load gets several, at most one a core."""
    traffic = experiment.traffic
    # The devices of a radio model share its air, so they stay in one process.
    if isinstance(traffic, Replay) or experiment.device.radio:
        return [experiment]
    period = experiment.station.round_ms / 1000
    load = traffic.as_poisson(period) if isinstance(traffic, Periodic) else traffic
    rate = min(load.mean, traffic.devices) / period
    agents = min(math.ceil(rate / _MESSAGES_A_SECOND), usable_cores(), traffic.devices)
    if agents == 1:
        return [experiment]
    return [replace(experiment, traffic=part) for part in divide(traffic, agents)]


def _free_group(listen: str | None) -> str:
    ipv6 = listen is not None and addresses.resolve(listen, "listen", any_port=True).is_ipv6
    return str(addresses.resolve_group(None, ipv6)._replace(port=addresses.free_port()))


class _LiveProcess:
    """A worker process, and the reader of its log.

    The log is a file rather than a pipe, since a full pipe would stall the worker's rounds.
    """

    def __init__(
        self, job: Job, process: subprocess.Popen[bytes], log: BufferedReader, sink: RecordSink
    ) -> None:
        self.address: str | None = None
        self._job = job
        self._process = process
        self._log = log
        self._sink = sink
        self._partial = b""

    def poll(self) -> bool:
        """Pass new records to the sink, and return whether the worker runs. Raises if it failed."""
        status = self._process.poll()
        whole, _, self._partial = (self._partial + self._log.read()).rpartition(b"\n")
        records: list[Record] = _DECODER.decode_lines(whole)
        if records and isinstance(records[0], StationStarted):
            self.address = records[0].listen
        self._sink(records)
        if status and self._job.error_file.exists():
            raise pickle.loads(self._job.error_file.read_bytes())
        if status:
            how = f"by signal {-status}" if status < 0 else f"with status {status}"
            raise RunError(f"the {self._job.role}'s process ended {how}")
        return status is None

    def require_running(self) -> None:
        if not self.poll():
            raise RunError(f"the {self._job.role} was stopped before the run had ended")

    def ask_to_stop(self) -> None:
        _close_pipe(self._process)

    def finish(self) -> None:
        _stop(self._process)
        self.poll()


@contextmanager
def _spawn(job: Job, sink: RecordSink) -> Iterator[_LiveProcess]:
    job.log_file.touch()
    with job.log_file.open("rb") as log:
        # -P keeps the user's own modules from shadowing ours. A process group of its own leaves
        # Ctrl-C to the parent, which stops the fleet before the station.
        command = [sys.executable, "-P", "-m", "commonack_lab.experiments.live_process"]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, process_group=0)
        try:
            assert process.stdin is not None
            with suppress(BrokenPipeError):
                pickle.dump(job, process.stdin)
                process.stdin.flush()
            yield _LiveProcess(job, process, log, sink)
        finally:
            _stop(process)


def _close_pipe(process: subprocess.Popen[bytes]) -> None:
    assert process.stdin is not None
    with suppress(BrokenPipeError):
        process.stdin.close()


def _stop(process: subprocess.Popen[bytes]) -> None:
    """Close a worker's standard input, which tells it to stop, and kill it if it takes too long."""
    _close_pipe(process)
    try:
        process.wait(_STOP_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
