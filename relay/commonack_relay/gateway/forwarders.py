"""What is known of each gateway: where it is, its clock, and its duty cycle."""

import math
from collections.abc import Iterator

from commonack.errors import DatagramError, Drop
from commonack.lora.downlink import Allowance
from commonack.net.addresses import SocketAddress
from commonack_relay.gateway.semtech import TMST_WRAP
from commonack_relay.gateway.settings import MAX_GATEWAYS

# A forwarder sends PULL_DATA every 5 to 10 seconds. After this many without, it counts as gone.
SILENCE_SECONDS = 45
# A reading of a gateway's clock is used for this long, in which a crystal drifts by about 12 ms.
_CLOCK_SECONDS = 600


class Forwarder:
    """One gateway. Its allowance outlasts its restarts and its changes of address.

    Attributes:
        address: the source of its last PULL_DATA, to which frames go.
        held_back: why it was not asked to send the last frame, if it wasn't.
        refusal: the error in its last TX_ACK, if that had one.
    """

    def __init__(self, eui: int, duty: float) -> None:
        self.eui = eui
        self.allowance = Allowance(duty)
        self.address: SocketAddress | None = None
        self.held_back: str | None = None
        self.refusal: str | None = None
        self.heard_at = self._pulled_at = -math.inf
        # Its clock's last reading, and our time then.
        self._tmst, self._read_at = 0, -math.inf
        self._distrusted_until = -math.inf

    def is_connected(self, now: float) -> bool:
        return now - self._pulled_at < SILENCE_SECONDS

    def pulled(self, source: SocketAddress, now: float) -> None:
        # A forwarder that restarts takes a new port, and its clock starts again.
        if self.address and (source != self.address or not self.is_connected(now)):
            self._read_at = -math.inf
        self.address, self._pulled_at = source, now

    def read_clock(self, tmst: int, now: float) -> None:
        self._tmst, self._read_at = tmst, now

    def distrust_clock(self, now: float) -> None:
        """Stop sending by its clock for a while, as when the path to it is too slow."""
        self._distrusted_until = now + _CLOCK_SECONDS

    def tmst_at(self, time: float) -> int | None:
        """Its clock's value at one of our times, or None if that is not known."""
        elapsed = time - self._read_at
        if elapsed > _CLOCK_SECONDS or time < self._distrusted_until:
            return None
        return (self._tmst + round(1e6 * elapsed)) % TMST_WRAP


class Forwarders:
    """The gateways, in the order in which they were first heard, and at most MAX_GATEWAYS."""

    def __init__(self, duty: float) -> None:
        self._duty = duty
        self._by_eui: dict[int, Forwarder] = {}

    def __iter__(self) -> Iterator[Forwarder]:
        return iter(self._by_eui.values())

    def connected(self, now: float) -> list[Forwarder]:
        return [forwarder for forwarder in self if forwarder.is_connected(now)]

    def heard_from(self, eui: int, now: float) -> Forwarder:
        """The gateway of this EUI, which may be new. Raises DatagramError if there is no room."""
        if eui not in self._by_eui:
            if len(self._by_eui) >= MAX_GATEWAYS:
                self._forget_one(now)
            self._by_eui[eui] = Forwarder(eui, self._duty)
        self._by_eui[eui].heard_at = now
        return self._by_eui[eui]

    def _forget_one(self, now: float) -> None:
        """Only a silent gateway with no airtime on record may go, or its duty cycle could reset."""
        for forwarder in self:
            is_silent = now - forwarder.heard_at > SILENCE_SECONDS
            if is_silent and not forwarder.allowance.share_used(now):
                del self._by_eui[forwarder.eui]
                return
        raise DatagramError(Drop.OVERFLOW, "there are too many gateways")
