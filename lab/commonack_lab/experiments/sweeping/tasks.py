"""Simulating a sweep's points, in processes on this machine or on a Dask cluster."""

import logging
import math
import os
import pickle
import queue
import subprocess
import sys
import threading
import zlib
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from typing import Any, NamedTuple

import msgspec

from commonack.errors import CommonackError, InputError, RunError
from commonack.files.textfile import files_from
from commonack.options.given import Given
from commonack_lab.experiments.comparison import Comparison
from commonack_lab.experiments.experiment import ShouldStop
from commonack_lab.results.summary import TrialSummary

# The text of each file that the options name, by its path.
Files = Mapping[str, str]
# A point's summary as plain values, with the `rounds` that it took, or else only an `error`.
Measured = dict[str, Any]

# A run that has too few failures is repeated with this many times the rounds that should suffice,
# but with at least 1.5 and at most 10 times its own.
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.25, 1.5, 10
_MOST_ROUNDS = 10**9


class Task(NamedTuple):
    """One scheme's options. With `failures`, the run is lengthened, up to about `most_messages`."""

    given: Given
    failures: int | None = None
    most_messages: int = 0


def measure(task: Task, files: Files) -> Measured:
    """It raises nothing, so that one point's fault doesn't end a sweep."""
    try:
        with files_from(files), task.given.labelling_errors():
            summary, rounds = _simulate(task)
    except CommonackError as error:
        return {"error": str(error)}
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}
    measured: Measured = msgspec.json.decode(msgspec.json.encode(summary))
    if (predicted := summary.predicted_failure_rate) is not None:
        # Its last digits depend on the processor, and on the threads of the linear algebra.
        measured["predicted_failure_rate"] = float(f"{predicted:.9g}")
    return measured | {"rounds": rounds}


def _simulate(task: Task) -> tuple[TrialSummary, int]:
    """A longer run starts again, so that its interval and its prediction are those of one run."""
    given = task.given
    while True:
        comparison = Comparison(given, live=False)
        comparison.run()
        [summary], rounds = comparison.summaries, given["rounds"]
        failures = summary.offered - summary.succeeded
        if task.failures is None or failures >= task.failures:
            return summary, rounds
        wanted = max(_MARGIN * task.failures / max(failures, 0.5), _LEAST_GROWTH)
        room = task.most_messages / max(summary.offered, 1)
        longer = min(math.floor(rounds * min(wanted, _MOST_GROWTH, room)), _MOST_ROUNDS)
        # A run that is within a tenth of the cap is not worth repeating.
        if room < 1.1 or rounds == _MOST_ROUNDS:
            summary.warnings.append(
                f"it has {failures:,} of {task.failures:,} failures at the cap of "
                f"{task.most_messages:,} messages; --messages raises that"
            )
            return summary, rounds
        given = given.changed({"rounds": max(longer, rounds + 1)})


POLL_SECONDS = 0.1
# How often a task is started, if its process dies.
_ATTEMPTS = 2
# Each process has a core to itself, so more threads for linear algebra would only get in the way.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def run_locally(
    tasks: Sequence[Task], files: Files, workers: int, should_stop: ShouldStop = lambda: False
) -> Generator[tuple[int, Measured], None, None]:
    """Each task's index and result, as they are ready. Closing it ends the processes."""
    waiting: queue.SimpleQueue[tuple[int, Task]] = queue.SimpleQueue()
    done: queue.SimpleQueue[tuple[int, Measured]] = queue.SimpleQueue()
    for item in enumerate(tasks):
        waiting.put(item)
    team = [_TaskFeeder(files, waiting, done) for _ in range(min(workers, len(tasks)))]
    try:
        for worker in team:
            worker.start()
        left = len(tasks)
        while left and not should_stop():
            with suppress(queue.Empty):
                yield done.get(timeout=POLL_SECONDS)
                left -= 1
    finally:
        for worker in team:
            worker.stop()


class _TaskFeeder(threading.Thread):
    """A thread that feeds one process with tasks, and replaces it if it dies."""

    def __init__(
        self,
        files: Files,
        waiting: queue.SimpleQueue[tuple[int, Task]],
        done: queue.SimpleQueue[tuple[int, Measured]],
    ) -> None:
        super().__init__(daemon=True)
        self._files, self._waiting, self._done = files, waiting, done
        self._process: subprocess.Popen[bytes] | None = None
        self._stopping = False

    def run(self) -> None:
        with suppress(queue.Empty):
            while not self._stopping:
                index, task = self._waiting.get_nowait()
                self._done.put((index, self._measure(task)))
        self._end_process()

    def stop(self) -> None:
        self._stopping = True
        # The thread may be starting a process just now, so look again until it has ended.
        while self.is_alive():
            if process := self._process:
                process.kill()
            self.join(POLL_SECONDS)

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
            # -P keeps the user's own modules from shadowing ours.
            command = [
                sys.executable,
                "-P",
                "-m",
                "commonack_lab.experiments.sweeping.task_process",
            ]
            pipe, environment = subprocess.PIPE, _ONE_THREAD | dict(os.environ)
            self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment)
            requests.insert(0, self._files)
        assert self._process.stdin
        assert self._process.stdout
        for request in requests:
            pickle.dump(request, self._process.stdin)
        self._process.stdin.flush()
        measured: Measured = pickle.load(self._process.stdout)
        return measured

    def _end_process(self) -> str | None:
        """Returns how the process ended, if there was one."""
        process, self._process = self._process, None
        if process is None:
            return None
        with suppress(OSError), process:
            pass
        status = process.wait()
        return "its process ended " + (
            f"by signal {-status}" if status < 0 else f"with status {status}"
        )


_CONNECT_SECONDS = 10


def run_on_dask(
    tasks: Sequence[Task], files: Files, address: str, should_stop: ShouldStop
) -> Generator[tuple[int, Measured], None, None]:
    """Each task's index and result, as they are ready. Closing it cancels the rest.

    Raises InputError if there is no such scheduler, and RunError if it goes away.
    """
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    with _connect(address) as client:
        if not client.nthreads():
            logging.getLogger("commonack").info("%s has no workers yet; waiting for one", address)
        # The files are a task's result, and not scattered. The scheduler can then make them again
        # if the worker that holds them dies.
        packed = client.submit(bytes, zlib.compress(pickle.dumps(files), 1), pure=False)
        ours = version("commonack")
        futures = {
            client.submit(_measure, pickle.dumps(task), packed, ours, pure=False): index
            for index, task in enumerate(tasks)
        }
        for future in futures:
            future.add_done_callback(done.put)
        while futures and not should_stop():
            if client.status != "running":
                raise RunError(f"the scheduler at {address} has gone; the same command resumes")
            with suppress(queue.Empty):
                future = done.get(timeout=POLL_SECONDS)
                yield futures.pop(future), _result_of(future)


@contextmanager
def _connect(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        problem = "needs the extra of that name: pip install 'commonack[dask]'"
        raise InputError(problem, option="dask") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False, asynchronous=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot reach a scheduler: {error}", option="dask") from None
    try:
        yield client
    finally:
        client.close()


def _measure(task: bytes, files: bytes, sweeps_version: str) -> Measured:
    """What runs on a worker. The task is unpickled only once the versions are known to match."""
    if (own := version("commonack")) != sweeps_version:
        return {"error": f"a worker has commonack {own}, and the sweep has {sweeps_version}"}
    return measure(pickle.loads(task), pickle.loads(zlib.decompress(files)))


def _result_of(future: Any) -> Measured:
    try:
        measured: Measured = future.result()
    except Exception as error:
        return {"error": f"Dask: {type(error).__name__}: {error}"}
    return measured
