"""One side of a live run, as a process of its own.

It reads a pickled LiveJob from standard input, so the key never touches a disk, and stops when that
pipe closes, so it can't outlive the run.
"""

import asyncio
import logging
import os
import pickle
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from commonack.errors import CommonackError, RunError
from commonack.incidents import LOG_ERRORS
from commonack.keys import RootKey
from commonack.net.tasks import in_background, run_daemon, stop_on_signals, until
from commonack.options.device import DEFAULT_SYNC_TIMEOUT, NetworkOptions
from commonack.options.station import ServeOptions
from commonack_basestation.daemon import BaseStation
from commonack_basestation.delivery.collector import open_output
from commonack_basestation.start import open_station
from commonack_device.agent import Agent, open_agent, wind_down
from commonack_device.fleets import uplinks_of
from commonack_lab.experiments.experiment import Experiment
from commonack_lab.experiments.system import write_whole


@dataclass(frozen=True)
class LiveJob:
    """What one process of a live run is to do.

    Attributes:
        folder: the run's temporary folder.
        serving: keyword arguments of `serve`. A fleet takes its `delivery` and `group` from them.
        station: the address that a fleet sends to.
        number: tells apart the files of several fleets.
    """

    role: Literal["station", "fleet"]
    key: RootKey
    experiment: Experiment
    folder: Path
    serving: dict[str, Any]
    station: str = ""
    number: int = 0
    niceness: int = 0

    @property
    def log_file(self) -> Path:
        return self.folder / f"{self.role}{self.number}.jsonl"

    @property
    def error_file(self) -> Path:
        """Where a process that fails leaves its pickled error."""
        return self.log_file.with_suffix(".error")

    @property
    def page_file(self) -> Path:
        """Where a station writes the address at which it serves its live page."""
        return self.log_file.with_suffix(".page")


async def _run_station(job: LiveJob, stop: asyncio.Event) -> None:
    config, fleets = job.experiment.station, uplinks_of(job.experiment.fleets)
    serving = ServeOptions(log=job.log_file, **job.serving)
    with open_output(job.experiment.output, exclusive=True) as deliver:
        async with (
            open_station(job.key, deliver, config, serving, fleets) as station,
            in_background(_require_log(job, station)),
        ):
            assert station.metrics_address
            write_whole(job.page_file, station.metrics_address.encode(), sync=False)
            await stop.wait()


async def _run_fleet(job: LiveJob, stop: asyncio.Event) -> None:
    period = job.experiment.station.round_ms / 1000
    network = NetworkOptions(
        station=job.station,
        delivery=job.serving["delivery"],
        group=job.serving["group"],
        sync_timeout=DEFAULT_SYNC_TIMEOUT + 2 * period,
    )
    async with (
        open_agent(job.key, job.experiment.fleets, network, state=None, log=job.log_file) as agent,
        in_background(_require_log(job, agent)),
    ):
        if not await until(stop, agent.drain()):
            await wind_down(agent)


async def _require_log(job: LiveJob, daemon: BaseStation | Agent) -> None:
    """Raise RunError once a write to the daemon's log has failed.

    A daemon would go on without its log, but the run would then measure nothing.
    """
    while LOG_ERRORS not in daemon.incidents:  # noqa: ASYNC110
        await asyncio.sleep(1)
    raise RunError(f"cannot write the run's record in {job.folder}; is the disk full?")


async def _work(job: LiveJob) -> None:
    loop = asyncio.get_running_loop()
    with stop_on_signals() as stop:

        def pipe_closed() -> None:
            loop.remove_reader(sys.stdin)
            stop.set()

        loop.add_reader(sys.stdin, pipe_closed)
        run = _run_station if job.role == "station" else _run_fleet
        await run(job, stop)


def main() -> None:
    job: LiveJob = pickle.load(sys.stdin.buffer)
    if hasattr(os, "nice"):
        os.nice(job.niceness)
    # The summary repeats every warning that matters, with its final count.
    logging.getLogger("commonack").disabled = True
    try:
        run_daemon(_work(job))
    except CommonackError as error:
        job.error_file.write_bytes(pickle.dumps(error))
        sys.exit(1)


if __name__ == "__main__":
    main()
