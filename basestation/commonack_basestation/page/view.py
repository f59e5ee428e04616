"""What the live page shows of a station, gathered round by round."""

import asyncio
from collections.abc import Callable
from dataclasses import asdict
from itertools import islice
from typing import Protocol

from commonack.ids import format_device
from commonack.incidents import meaning
from commonack.net.addresses import format_source
from commonack_basestation.config import StationConfig
from commonack_basestation.core.closed_round import ClosedRound
from commonack_basestation.core.station import Station
from commonack_basestation.deny_list import DenyList
from commonack_basestation.page.charts import Charts
from commonack_basestation.page.discards import Discards
from commonack_basestation.page.frame_fields import fields_of
from commonack_basestation.page.heard import HeardUplinks
from commonack_basestation.page.search import Search, describe

# The format of `state`. A page that a station of another version has served reloads itself.
VERSION = 1
_SHOWN_SENDERS = 5


class Daemon(Protocol):
    address: str
    group: str | None
    rounds: int

    @property
    def delivered(self) -> int: ...

    def _problems(self) -> list[str]: ...


class StationView:
    """Its memory is bounded, and it shows no key and no message.

    Attributes:
        outcomes: returns what a run has measured so far, or None. It is called only for a page
            that is open.
    """

    def __init__(
        self, daemon: Daemon, core: Station, denied: DenyList, config: StationConfig
    ) -> None:
        self._now = asyncio.get_running_loop().time
        self._daemon, self._settings, self._started = daemon, asdict(config), self._now()
        self._charts, self._heard = Charts(self._started), HeardUplinks()
        self.discards = Discards(self._now, lambda: core.open_round)
        self.search = Search(core, denied, self._heard, self.discards)
        self.outcomes: Callable[[], object] = lambda: None
        self._frame = b""
        self._delivered = 0
        # Each incident's count, and when that last rose.
        self._incidents: dict[str, tuple[int, float]] = {}

    def observe(self, closed: ClosedRound, incidents: dict[str, int]) -> None:
        now, delivered = self._now(), self._daemon.delivered
        self._charts.observe(closed, delivered - self._delivered, now)
        self._heard.observe(closed, now)
        self._frame, self._delivered = closed.frames[0], delivered
        for name, count in incidents.items():
            if count != self._incidents.get(name, (0, 0))[0]:
                self._incidents[name] = count, now

    def state(self, points: int) -> dict[str, object]:
        """All that changes, with the latest `points` of the charts."""
        now = self._now()
        return {
            "version": VERSION,
            "now": now,
            "uptime": now - self._started,
            "settings": self._settings
            | {"listen": self._daemon.address, "group": self._daemon.group},
            "problems": self._daemon._problems(),
            "rounds": self._daemon.rounds,
            "delivered": self._delivered,
            "points": list(islice(reversed(self._charts.points), points)),
            "incidents": [
                (name, count, now - time, meaning(name))
                for name, (count, time) in self._incidents.items()
            ],
            "senders": self._senders(now),
            "frame": fields_of(self._frame, self._settings["scheme"]) if self._frame else [],
            "outcomes": self.outcomes(),
        }

    def _senders(self, now: float) -> list[dict[str, object]]:
        """The latest senders of discarded datagrams, from each of the two tables."""
        return [
            {
                "device": None if discard.device is None else f"0x{format_device(discard.device)}",
                "address": format_source(discard.source),
                "count": discard.count,
                "age": now - discard.time,
                "text": describe(discard),
                "unverified": table is self.discards.unverified,
            }
            for table in (self.discards.authentic, self.discards.unverified)
            for discard in islice(reversed(table.values()), _SHOWN_SENDERS)
        ]
