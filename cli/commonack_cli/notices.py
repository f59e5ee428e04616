"""Messages for people, such as errors and a daemon's status. They all go to standard error."""

import asyncio
import atexit
import logging
import os
import sys
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from commonack.errors import RunError, without_secrets
from commonack.files.pipes import wait_for_room
from commonack.files.textfile import printable
from commonack.files.worker import Spool
from commonack.incidents import UNPUBLISHED
from commonack.net.tasks import run_daemon

logger = logging.getLogger("commonack")
_STATUS_SECONDS = 5


class _PrintingHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            # Look up sys.stderr each time, because a progress bar replaces it while it is shown.
            print(_line_of(record), end="", file=sys.stderr, flush=True)
        except OSError:
            self.handleError(record)


class _SpoolingHandler(logging.Handler):
    """Writes from a thread, so that a daemon goes on while nobody reads its standard error."""

    def __init__(self) -> None:
        super().__init__()
        self._descriptor, self._encoding = sys.stderr.fileno(), sys.stderr.encoding
        self._spool = Spool("notices", self._write)
        self._dropped = 0
        atexit.register(self._spool.close)

    def emit(self, record: logging.LogRecord) -> None:
        text = _line_of(record)
        if self._dropped:
            text = f"commonack: warning: unread notices dropped: {self._dropped}\n{text}"
        is_queued = self._spool.put(text.encode(self._encoding, "backslashreplace"))
        self._dropped = 0 if is_queued else self._dropped + 1

    def _write(self, data: bytes) -> None:
        with suppress(OSError):
            while data and wait_for_room(self._descriptor, None):
                data = data[os.write(self._descriptor, data) :]


def _line_of(record: logging.LogRecord) -> str:
    level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
    # Users' text can hold anything, and must not reach a terminal as control codes.
    return f"commonack: {level}{printable(without_secrets(record.getMessage()))}\n"


def show_notices() -> None:
    """Send commonack's log messages, from INFO upwards, to standard error."""
    logger.handlers = [_PrintingHandler()]
    logger.setLevel(logging.INFO)


def run_in_service(daemon: Coroutine[Any, Any, None]) -> None:
    """Run a daemon. Its notices are written from a thread, so that they can't hold it up."""
    if sys.stderr:
        logger.handlers = [_SpoolingHandler()]
    run_daemon(daemon)


async def show_status(status: Callable[[], str]) -> None:
    """Say how a daemon is doing every few seconds, if that has changed."""
    last = status()
    while True:
        await asyncio.sleep(_STATUS_SECONDS)
        current = status()
        if current != last:
            logger.info("%s", current)
        last = current


def show_metrics_address(address: str | None) -> None:
    if address:
        logger.info("serving http://%s/metrics and /health", address)


def with_incidents(status: str, incidents: dict[str, int]) -> str:
    counts = ", ".join(f"{name} = {count}" for name, count in sorted(incidents.items()))
    return f"{status}; {counts}" if counts else status


def require_published(incidents: dict[str, int]) -> None:
    """Raise RunError if a station with no store stopped before its broker had every message."""
    if UNPUBLISHED in incidents:
        raise RunError("acknowledged messages were lost before the broker got them")
