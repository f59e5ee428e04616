"""What a live run and its station's process tell each other about the live page, through files."""

import logging
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import msgspec

from commonack.errors import CommonackError, InputError
from commonack.net import addresses
from commonack.net.status import page_url
from commonack_lab.experiments.whole_file import write_whole

_ANY_PORT = f"{addresses.LOOPBACK}:0"
# Measuring competes with the rounds, so it takes at most this share of one core.
_SHARE = 0.05
_SHORTEST_PAUSE = 2

_logger = logging.getLogger("commonack")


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


class RunPage:
    """The run's side. Its stations serve the page one after another, at one address.

    With `insist`, an address that is taken is an error. Otherwise a free port replaces it, since a
    scenario's `metrics` may be meant for a station that is running beside this.

    Attributes:
        measure: returns the outcomes so far, as the page shows them, or None.
    """

    def __init__(self, address: str | None, *, insist: bool) -> None:
        self.measure: Callable[[], object] = lambda: None
        self._address, self._insist = address or _ANY_PORT, insist
        self._url: str | None = None
        self._next_measure = 0.0

    def choose_address(self) -> str:
        if not (self._insist or _is_free(self._address)):
            _logger.warning("cannot listen on %s, so the live page has a free port", self._address)
            self._address = _ANY_PORT
        return self._address

    def find_address(self, files: PageFiles) -> bool:
        """Say where the page is, if that is news. Returns whether the station has announced it."""
        if not files.address.exists():
            return False
        bound = files.address.read_text()
        # The host stays as the user wrote it, since the page answers to that name.
        self._address = f"{self._address.rpartition(':')[0]}:{bound.rpartition(':')[2]}"
        if self._url != page_url(bound):
            self._url = page_url(bound)
            _logger.info("the live page is at %s", self._url)
        return True

    def update(self, files: PageFiles) -> None:
        """Measure the outcomes again, if a page is open and enough time has passed."""
        started = time.monotonic()
        if started >= self._next_measure and files.watched.exists():
            # The page goes without if the disk is full, or the logs are too short to join.
            with suppress(OSError, CommonackError):
                files.watched.unlink()
                write_whole(files.outcomes, msgspec.json.encode(self.measure()), sync=False)
            pause = max((time.monotonic() - started) / _SHARE, _SHORTEST_PAUSE)
            self._next_measure = started + pause


def _is_free(text: str) -> bool:
    with suppress(InputError, OSError):
        address = addresses.resolve(text, "metrics", any_port=True)
        socket.create_server(address.for_socket, family=address.family).close()
        return True
    return False
