"""Letting a stop signal end an experiment early, so that its results so far are kept."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager

import click

from commonack.net.tasks import STOP_SIGNALS
from commonack_cli.printing.notices import logger


@contextmanager
def note_signals() -> Iterator[list[int]]:
    """Catch stop signals during the block. Yields the list that their numbers are added to."""
    received: list[int] = []
    before = [signal.signal(n, lambda n, _: received.append(n)) for n in STOP_SIGNALS]
    try:
        yield received
    finally:
        for number, handler in zip(STOP_SIGNALS, before, strict=True):
            signal.signal(number, handler)


def exit_if_stopped(context: click.Context, received: list[int]) -> None:
    """Exit with 128 plus the number of the first signal, if there was one."""
    if received:
        logger.warning("stopped early by %s", signal.Signals(received[0]).name)
        context.exit(128 + received[0])
