"""Running tasks on a Dask cluster. Its workers need commonack, and none of our files."""

import logging
import pickle
import queue
import zlib
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from typing import Any

from commonack.errors import InputError, RunError
from commonack_lab.experiments.experiment import ShouldStop
from commonack_lab.experiments.sweeping.local import POLL_SECONDS
from commonack_lab.experiments.sweeping.task import Files, Measured, Task, measure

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
