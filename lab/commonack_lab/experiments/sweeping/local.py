"""Running tasks in processes on this machine.

multiprocessing would import the caller's script again in each process, and loses every running
task when one process dies.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Generator, Sequence
from contextlib import suppress

from commonack_lab.experiments.experiment import ShouldStop
from commonack_lab.experiments.sweeping.task import Files, Measured, Task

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
            command = [sys.executable, "-P", "-m", "commonack_lab.experiments.sweeping.worker"]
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
