"""A live run: a station and a fleet as separate processes, over UDP multicast.

This is the side of the process that starts them. It follows their logs, and measures the outcomes
for the live page. live_process.py is what they run.
"""

import logging
import math
import pickle
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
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
from commonack_device.fleets import ExperimentFleet
from commonack_device.traffic.sources import Periodic, Replay, devices_of
from commonack_lab.experiments.experiment import Experiment, ShouldStop
from commonack_lab.experiments.live_process import LiveJob, PageFiles
from commonack_lab.experiments.system import how_it_ended, module_command, usable_cores, write_whole

_ANY_PORT = f"{addresses.LOOPBACK}:0"
_POLL_SECONDS = 0.1
_STOP_SECONDS = 20
# The message rate that one agent sustains with time to spare, even on a slow core.
_MESSAGES_A_SECOND = 5000
# The nice increment of agents when there are several. They can fill every core, and must yield to
# the station, or its socket buffer would overflow.
_NICENESS = 10
# Measuring for the live page competes with the rounds, so it takes at most this share of one core.
_MEASURING_SHARE = 0.05
_LEAST_SECONDS_BETWEEN_MEASURES = 2
_DECODER = msgspec.json.Decoder(Record)

_logger = logging.getLogger("commonack")


class RunPage:
    """The live page of a run. Each scheme's station serves it in turn, at the same address.

    With `require_address`, an address that is taken is an error. Otherwise a free port replaces it,
    since a scenario's `metrics` may be meant for a station that is running beside this run.

    Attributes:
        measure: returns the outcomes so far, as the page shows them, or None.
    """

    def __init__(self, address: str | None, *, require_address: bool) -> None:
        self.measure: Callable[[], object] = lambda: None
        self._address = address or _ANY_PORT
        self._require_address = require_address
        self._url: str | None = None
        self._next_measure = 0.0

    def choose_address(self) -> str:
        if not (self._require_address or _is_free(self._address)):
            _logger.warning("cannot listen on %s, so the live page has a free port", self._address)
            self._address = _ANY_PORT
        return self._address

    def find_address(self, files: PageFiles) -> bool:
        """Return whether the station has announced the page's address, and log it if it is new."""
        if not files.address.exists():
            return False
        bound = files.address.read_text()
        # The host stays as the user wrote it, since the page answers to that name.
        host, port = self._address.rpartition(":")[0], bound.rpartition(":")[2]
        self._address = f"{host}:{port}"
        if self._url != page_url(bound):
            self._url = page_url(bound)
            _logger.info("the live page is at %s", self._url)
        return True

    def update(self, files: PageFiles) -> None:
        """Measure the outcomes again, if a page is open and enough time has passed."""
        started = time.monotonic()
        if started >= self._next_measure and files.watched.exists():
            # The page gets no new outcomes if the disk is full, or the logs are too short to join.
            with suppress(OSError, CommonackError):
                files.watched.unlink()
                write_whole(files.outcomes, msgspec.json.encode(self.measure()), sync=False)
            took = time.monotonic() - started
            pause = max(took / _MEASURING_SHARE, _LEAST_SECONDS_BETWEEN_MEASURES)
            self._next_measure = started + pause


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
        page_files = PageFiles(folder)
        serving["group"] = serving["group"] or _free_group(serving["listen"])
        serving["listen"] = serving["listen"] or _ANY_PORT
        serving["metrics"] = page.choose_address()
        job = LiveJob("station", RootKey.generate(), experiment, folder, serving)
        station = stack.enter_context(_start(job, sink))
        while station.address is None or not page.find_address(page_files):
            station.require_running()
            time.sleep(_POLL_SECONDS / 5)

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
            page.update(page_files)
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


def _is_free(text: str) -> bool:
    with suppress(InputError, OSError):
        address = addresses.resolve(text, "metrics", any_port=True)
        socket.create_server(address.for_socket, family=address.family).close()
        return True
    return False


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
