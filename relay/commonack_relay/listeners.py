"""Where a relay has heard the devices that listen, which is where their downlink messages go."""

import math
from collections import OrderedDict
from collections.abc import Sequence
from typing import Generic, TypeVar

from commonack.wire.uplink import read_question, read_uplink_header

# The most devices that are remembered. The one that has been silent for longest is forgotten.
MOST_LISTENERS = 8192

# A bridge's node, or a gateway.
Source = TypeVar("Source")


class Listeners(Generic[Source]):
    """The sources of each device's last listening uplink. A relay can't authenticate those."""

    def __init__(self, most_sources: float = math.inf) -> None:
        self._most_sources = most_sources
        # The low bits of that uplink's round, and its sources, by device.
        self._heard: OrderedDict[int, tuple[int, list[Source]]] = OrderedDict()

    def note(self, uplink: bytes, source: Source) -> None:
        """Take a well-formed uplink, or a copy of one from another source."""
        if not read_question(uplink).listens:
            return
        _, device, _, short_round = read_uplink_header(uplink)
        last_round, sources = self._heard.pop(device, (None, []))
        if short_round != last_round:
            sources = []
        if source not in sources and len(sources) < self._most_sources:
            sources.append(source)
        self._heard[device] = short_round, sources
        if len(self._heard) > MOST_LISTENERS:
            self._heard.popitem(last=False)

    def sources_of(self, device: int) -> Sequence[Source]:
        return self._heard[device][1] if device in self._heard else []
