"""A process that simulates a sweep's points, one after another.

It reads pickles from standard input, first the files and then tasks, and answers each task on
standard output. It ends as soon as its input closes, so it can't outlive a sweep that is killed.
"""

import logging
import os
import pickle
import queue
import signal
import sys
import threading
from typing import Any


def main() -> None:
    # Ctrl-C is for the sweep, which then ends its workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Whatever a plug-in prints must not get among the answers.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    # The sweep has already logged every note and warning about the options.
    logging.getLogger("commonack").disabled = True
    # This import is slow, so it comes only once Ctrl-C is ignored.
    from commonack_lab.experiments.sweeping.tasks import measure

    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_read, args=(requests,), daemon=True).start()
    files = requests.get()
    while True:
        pickle.dump(measure(requests.get(), files), answers)
        answers.flush()


def _read(requests: queue.SimpleQueue[Any]) -> None:
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
