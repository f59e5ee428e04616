"""What other networks send through a gateway: when, and how much of its duty cycle they use.

A LoRaWAN server knows nothing of our packets, so all the giving way is ours. We keep clear of the
packets that it has asked for, and leave it more airtime than it has lately used.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from commonack import timing
from commonack.lora.downlink import MEMORY, SlidingHour, Span

# A server is left this many times the airtime of its last hour, and so many seconds more. Its
# next hour may be busier, and ours can't be taken back.
_GROWTH, _SPARE_SECONDS = 1.5, 10
# The airtime seen in less than an hour is scaled up to one, as if seen in at least this long.
_SHORTEST_WATCH = 600
# An hour of LoRaWAN's class B beacons in EU868: 152.6 ms in every 128 s.
_BEACON_SECONDS = 0.1526 * (MEMORY // 128 + 1)
# A request whose answer has not come this long after its last packet's end is taken as sent.
_ANSWER_SECONDS = 2
# The most requests that are followed at a time. A gateway's own queue holds 32.
_MOST_REQUESTS = 128


class OtherPacket(NamedTuple):
    """A packet that another network has asked for. `charge` is its airtime in our sub-band."""

    span: Span
    charge: float


class OtherTraffic:
    """One gateway's packets for other networks, as far as they have been seen since `now`.

    Attributes:
        has_beacons: whether the gateway has shown that it sends beacons.
    """

    def __init__(self, now: float) -> None:
        self.has_beacons = False
        self._since = now
        self._hour = SlidingHour()
        # Each request's choice of packets, of which the gateway sends at most one.
        self._requests: dict[Hashable, Sequence[OtherPacket]] = {}

    def __contains__(self, ticket: Hashable) -> bool:
        return ticket in self._requests

    def expect(self, ticket: Hashable, choices: Sequence[OtherPacket], now: float) -> None:
        """Note a request, whose answer will bear `ticket`."""
        self._retire(now)
        if ticket in self._requests:
            self._charge(ticket, now)
        elif len(self._requests) >= _MOST_REQUESTS:
            self._charge(next(iter(self._requests)), now)
        if choices:
            self._requests[ticket] = choices

    def answered(self, ticket: Hashable, chosen: int | None) -> None:
        """Note which of a request's packets the gateway has queued, if any."""
        choices = self._requests.pop(ticket, ())
        if chosen is not None and chosen < len(choices):
            self._requests[ticket] = [choices[chosen]]

    def busy(self, now: float) -> list[Span]:
        """The times at which the gateway may be sending for others, in order."""
        self._retire(now)
        return sorted(one.span for choices in self._requests.values() for one in choices)

    def share_used(self, now: float) -> float:
        """The share of the last hour that their packets have taken in our sub-band."""
        self._retire(now)
        coming = sum(max(one.charge for one in choices) for choices in self._requests.values())
        return (self._hour.used(now) + coming) / timing.DUTY_HOUR

    def share_needed(self, now: float) -> float:
        """The share of an hour that we must leave them."""
        needed = _BEACON_SECONDS / timing.DUTY_HOUR if self.has_beacons else 0.0
        if used := self.share_used(now):
            watched = min(max(now - self._since, _SHORTEST_WATCH) / timing.DUTY_HOUR, 1)
            needed += _GROWTH * used / watched + _SPARE_SECONDS / timing.DUTY_HOUR
        return needed

    def _retire(self, now: float) -> None:
        for ticket, choices in list(self._requests.items()):
            if max(one.span.end for one in choices) + _ANSWER_SECONDS < now:
                self._charge(ticket, now)

    def _charge(self, ticket: Hashable, now: float) -> None:
        charge = max(one.charge for one in self._requests.pop(ticket))
        # An hour can't hold more than an hour, and this limits the record of a flood.
        if charge and self._hour.used(now) < timing.DUTY_HOUR:
            self._hour.add(now, charge)
