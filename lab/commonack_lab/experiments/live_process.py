"""One side of a live run, as a process of its own.

It reads a pickled Job from standard input, so the key never touches a disk, and stops when that
pipe closes, so it can't outlive the run.
"""

import asyncio
import logging
import os
import pickle
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import msgspec

from commonack.errors import CommonackError, RunError
from commonack.incidents import LOG_ERRORS
from commonack.keys import RootKey
from commonack.net.tasks import in_background, run_daemon, stop_on_signals, until
from commonack_basestation.daemon import BaseStation
from commonack_basestation.delivery.collector import open_output
from commonack_basestation.start import serve
from commonack_device.agent import Agent, wind_down
from commonack_device.link.options import DEFAULT_SYNC_TIMEOUT, NetworkOptions
from commonack_device.start import open_agent
from commonack_lab.experiments.experiment import Experiment
from commonack_lab.experiments.system import write_whole

Role = Literal["station", "fleet"]


@dataclass(frozen=True)
class Job:
    """What a worker process is to run.

    `station` is the address that the station listens on and the fleet sends to. `serving` has
    further keyword arguments of `serve`. A worker that fails pickles its error to `error_file`.
    """

    role: Role
    key: RootKey
    experiment: Experiment
    station: str
    delivery: str
    group: str
    serving: dict[str, Any]
    log_file: Path
    error_file: Path
    niceness: int


class PageFiles:
    """The files in a run's folder. The station's process calls `announce` and `take_outcomes`."""

    def __init__(self, folder: Path) -> None:
        self.address, self.watched, self.outcomes = (
            folder / name for name in ("address", "watched", "outcomes")
        )

    def announce(self, address: str) -> None:
        write_whole(self.address, address.encode(), sync=False)

    def take_outcomes(self) -> object:
        """The latest outcomes, or None. The call also asks for newer ones."""
        with suppress(OSError):
            self.watched.touch()
            return msgspec.json.decode(self.outcomes.read_bytes())
        return None


async def _station(job: Job, stop: asyncio.Event) -> None:
    config = job.experiment.station
    with open_output(job.experiment.output, exclusive=True) as deliver:
        async with (
            serve(
                job.key,
                deliver,
                config,
                listen=job.station,
                delivery=job.delivery,
                group=job.group,
                log=job.log_file,
                **job.serving,
            ) as station,
            in_background(_require_log(job, station)),
        ):
            if station.daemon.view and station.metrics_address:
                files = PageFiles(job.log_file.parent)
                station.daemon.view.outcomes = files.take_outcomes
                files.announce(station.metrics_address)
            await stop.wait()


async def _fleet(job: Job, stop: asyncio.Event) -> None:
    config, traffic = job.experiment.device, job.experiment.traffic
    network = NetworkOptions(
        station=job.station,
        delivery=job.delivery,
        group=job.group,
        sync_timeout=DEFAULT_SYNC_TIMEOUT + job.experiment.station.round_ms / 500,
    )
    async with (
        open_agent(job.key, config, traffic, network, None, job.log_file) as agent,
        in_background(_require_log(job, agent)),
    ):
        if not await until(stop, agent.drain()):
            await wind_down(agent)


async def _require_log(job: Job, daemon: BaseStation | Agent) -> None:
    """Raise RunError once a write to the daemon's log has failed.

    A daemon would go on without its log, but the run would then measure nothing.
    """
    while LOG_ERRORS not in daemon.incidents:  # noqa: ASYNC110
        await asyncio.sleep(1)
    raise RunError(f"cannot write the run's record in {job.log_file.parent}; is the disk full?")


async def _work(job: Job) -> None:
    loop = asyncio.get_running_loop()
    with stop_on_signals() as stop:

        def pipe_closed() -> None:
            loop.remove_reader(sys.stdin)
            stop.set()

        loop.add_reader(sys.stdin, pipe_closed)
        await {"station": _station, "fleet": _fleet}[job.role](job, stop)


def main() -> None:
    job: Job = pickle.load(sys.stdin.buffer)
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
