"""Simulating a sweep's points, in processes on this machine or on a Dask cluster.

A Task holds one point's options, and `measure` simulates it. `run_locally` and `run_on_dask` both
call that in other processes. They send the text of the input files along, so those processes need
commonack installed, but none of the user's files.
"""

import logging
import math
import os
import pickle
import queue
import subprocess
import threading
import zlib
from collections import deque
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing, suppress
from importlib.metadata import version
from typing import Any, NamedTuple

import msgspec

from commonack.errors import CommonackError, InputError, RunError
from commonack.files.textfile import files_from
from commonack.options.given import Given
from commonack_lab.experiments.comparison import Comparison
from commonack_lab.experiments.experiment import ShouldStop
from commonack_lab.experiments.system import how_it_ended, module_command
from commonack_lab.results.summary import TrialSummary

# The text of each file that the options name, by its path.
Files = Mapping[str, str]
# A point's summary as plain values, with the `rounds` that it took, or else only an `error`.
Measured = dict[str, Any]
_Results = queue.SimpleQueue[tuple[int, Measured]]

# A run that has too few failures is repeated with this many times the rounds that should suffice.
_MARGIN = 1.25
# The limits on the factor by which a repeated run is longer than the last.
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 10
_MOST_ROUNDS = 10**9
_POLL_SECONDS = 0.1
_CONNECT_SECONDS = 10
# How often a task is started, if its process dies.
_ATTEMPTS = 2
# Each process has a core to itself, so more threads for linear algebra would only get in the way.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Task(NamedTuple):
    """The options of one simulation, of one scheme.

    With `failures`, the run is lengthened until each fleet has that many, or until there are about
    `most_messages`.
    """

    given: Given
    failures: int | None = None
    most_messages: int = 0


def measure(task: Task, files: Files) -> Measured:
    """Simulate a task. It raises nothing, so that one point's fault doesn't end a sweep."""
    try:
        with files_from(files), task.given.labelling_errors():
            summary, given = _simulate(task)
    except CommonackError as error:
        return {"error": str(error)}
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}
    measured: Measured = msgspec.json.decode(msgspec.json.encode(summary))
    for figures in (measured, *measured["fleets"].values()):
        if (predicted := figures["predicted_failure_rate"]) is not None:
            # Its last digits depend on the processor, and on the threads of the linear algebra.
            figures["predicted_failure_rate"] = float(f"{predicted:.9g}")
    rounds = _rounds_by_fleet(given)
    for fleet, figures in measured["fleets"].items():
        figures["rounds"] = rounds[fleet]
    return measured | {"rounds": max(rounds.values())}


def _simulate(task: Task) -> tuple[TrialSummary, Given]:
    """Return the task's summary, and the options of the run that gave it.

    A longer run starts from the beginning, so that its interval and prediction are of one run. All
    fleets' rounds grow by the same factor, so that their loads overlap as they did.
    """
    given = task.given
    while True:
        comparison = Comparison(given, live=False)
        comparison.run()
        [summary] = comparison.summaries
        # A point's row is all that is kept of it, so that gets what the terminal would have said.
        summary.notes[:0] = [
            text.removeprefix(f"{summary.scheme}: ") for text in comparison.warnings
        ]
        rounds = _rounds_by_fleet(given)
        by_fleet = [(one.offered - one.succeeded, name) for name, one in summary.fleets.items()]
        failures, fewest = min(by_fleet, default=(summary.offered - summary.succeeded, "it"))
        if task.failures is None or failures >= task.failures:
            return summary, given
        allowed_growth = task.most_messages / max(summary.offered, 1)
        # A run that is within a tenth of the cap is not worth repeating.
        if allowed_growth < 1.1 or _MOST_ROUNDS in rounds.values():
            summary.warnings.append(
                f"{fewest} has {failures:,} of {task.failures:,} failures at the cap of "
                f"{task.most_messages:,} messages; --messages raises that"
            )
            return summary, given
        wanted_growth = max(_MARGIN * task.failures / max(failures, 0.5), _LEAST_GROWTH)
        growth = min(wanted_growth, _MOST_GROWTH, allowed_growth)
        for fleet, last in rounds.items():
            longer = {"rounds": max(min(math.floor(last * growth), _MOST_ROUNDS), last + 1)}
            given = given.changed(longer) if fleet is None else given.with_fleets({fleet: longer})


def _rounds_by_fleet(given: Given) -> dict[str | None, int]:
    """The rounds of each fleet's traffic. Without tables there is one fleet, called None."""
    if not given.fleets:
        return {None: given["rounds"]}
    return {fleet: given.for_fleet(fleet)["rounds"] for fleet in given.fleets}


def run_locally(
    tasks: Sequence[Task], files: Files, workers: int, should_stop: ShouldStop = lambda: False
) -> Generator[tuple[int, Measured], None, None]:
    """Each task's index and result, as they are ready. Closing it ends the processes.

    This does without multiprocessing, which would import the caller's script again in each process,
    and loses every running task when one process dies.
    """
    waiting = deque(enumerate(tasks))
    done: _Results = queue.SimpleQueue()
    feeders = [_TaskFeeder(files, waiting, done) for _ in range(min(workers, len(tasks)))]
    try:
        for feeder in feeders:
            feeder.start()
        left = len(tasks)
        while left and not should_stop():
            with suppress(queue.Empty):
                yield done.get(timeout=_POLL_SECONDS)
                left -= 1
    finally:
        for feeder in feeders:
            feeder.stop()


class _TaskFeeder(threading.Thread):
    """A thread that feeds one process (task_process.py) with tasks, and replaces it if it dies."""

    def __init__(self, files: Files, waiting: deque[tuple[int, Task]], done: _Results) -> None:
        super().__init__(daemon=True)
        self._files, self._waiting, self._done = files, waiting, done
        self._process: subprocess.Popen[bytes] | None = None
        self._stopping = False

    def run(self) -> None:
        while not self._stopping:
            try:
                index, task = self._waiting.popleft()
            except IndexError:
                break
            self._done.put((index, self._measure(task)))
        self._end_process()

    def stop(self) -> None:
        self._stopping = True
        # The thread may be starting a process just now, so look again until it has ended.
        while self.is_alive():
            if process := self._process:
                process.kill()
            self.join(_POLL_SECONDS)

    def _measure(self, task: Task) -> Measured:
        for _ in range(_ATTEMPTS):
            try:
                return self._ask(task)
            except (OSError, EOFError, pickle.UnpicklingError) as error:
                problem = self._end_process() or f"cannot start a worker: {error}"
                if self._stopping:
                    break
        return {"error": problem}

    def _ask(self, task: Task) -> Measured:
        requests: list[object] = [task]
        if self._process is None:
            self._process = subprocess.Popen(
                module_command("commonack_lab.experiments.sweeping.task_process"),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=_ONE_THREAD | dict(os.environ),
            )
            requests.insert(0, self._files)
        assert self._process.stdin
        assert self._process.stdout
        for request in requests:
            pickle.dump(request, self._process.stdin)
        self._process.stdin.flush()
        measured: Measured = pickle.load(self._process.stdout)
        return measured

    def _end_process(self) -> str | None:
        """End the process, if there is one, and say how it ended."""
        process, self._process = self._process, None
        if process is None:
            return None
        # Leaving the block closes the pipes, which makes the process end.
        with suppress(OSError), process:
            pass
        return f"its process ended {how_it_ended(process.wait())}"


def run_on_dask(
    tasks: Sequence[Task], files: Files, address: str, should_stop: ShouldStop
) -> Generator[tuple[int, Measured], None, None]:
    """Each task's index and result, as they are ready. Closing it cancels the rest.

    Raises InputError if there is no such scheduler, and RunError if it goes away.
    """
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    with closing(_connect(address)) as client:
        if not client.nthreads():
            logging.getLogger("commonack").info("%s has no workers yet; waiting for one", address)
        # The files go as the result of a Dask task, and not by `scatter`. The scheduler can then
        # make them again if the worker that holds them dies.
        packed = client.submit(bytes, zlib.compress(pickle.dumps(files), 1), pure=False)
        ours = version("commonack")
        futures = {
            client.submit(_measure_on_dask, pickle.dumps(task), packed, ours, pure=False): index
            for index, task in enumerate(tasks)
        }
        for future in futures:
            future.add_done_callback(done.put)
        while futures and not should_stop():
            if client.status != "running":
                raise RunError(f"the scheduler at {address} has gone; the same command resumes")
            with suppress(queue.Empty):
                future = done.get(timeout=_POLL_SECONDS)
                try:
                    measured = future.result()
                except Exception as error:
                    measured = {"error": f"Dask: {type(error).__name__}: {error}"}
                yield futures.pop(future), measured


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        problem = "needs the extra of that name: pip install 'commonack[dask]'"
        raise InputError(problem, option="dask") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False, asynchronous=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot reach a scheduler: {error}", option="dask") from None


def _measure_on_dask(task: bytes, files: bytes, sweeps_version: str) -> Measured:
    """What a Dask worker runs. It unpickles the task only once the versions are known to match."""
    if (own := version("commonack")) != sweeps_version:
        return {"error": f"a worker has commonack {own}, and the sweep has {sweeps_version}"}
    return measure(pickle.loads(task), pickle.loads(zlib.decompress(files)))
