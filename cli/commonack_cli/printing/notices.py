"""Messages for people. They all go to standard error."""

import asyncio
import logging
import sys
from collections.abc import Callable

from commonack.errors import RunError, without_secrets
from commonack.files.textfile import printable
from commonack.incidents import UNPUBLISHED

logger = logging.getLogger("commonack")
_STATUS_SECONDS = 5


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        # Users' text can hold anything, and must not reach a terminal as control codes.
        text = printable(without_secrets(record.getMessage()))
        try:
            # Look up sys.stderr each time, because a progress bar replaces it while it is shown.
            print(f"commonack: {level}{text}", file=sys.stderr, flush=True)
        except OSError:
            self.handleError(record)


def show_notices() -> None:
    """Send commonack's log messages, from INFO upwards, to standard error."""
    logger.handlers = [_Handler()]
    logger.setLevel(logging.INFO)


async def show_status(status: Callable[[], str]) -> None:
    """Say how a daemon is doing every few seconds, if that has changed."""
    last = status()
    while True:
        await asyncio.sleep(_STATUS_SECONDS)
        if last != (last := status()):
            logger.info("%s", last)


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
