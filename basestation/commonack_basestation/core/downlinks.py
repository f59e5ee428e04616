"""Downlink messages: which of a round's uplinks they answer, and where they may be sent.

The rules are in docs/protocol.md, under "Downlink messages". The messages wait in the driver's
queue, which may be on a disk, so the core asks for them in each round in which their devices are
heard:

    Station.contacts       says which of those devices sent an uplink, and what they confirmed
    the queue's exchange   records the confirmations, and returns each device's oldest message
    Station.build_frames   adds a notice for each that may go now, and seals it
    ReturnPaths            lets it go only to an address that has shown that it is listening

A confirmation is on record before its device's next message is chosen. That is why a device has to
remember only one id to know a message that comes again, even from a restarted station.
"""

import hmac
from collections.abc import Collection, Container, Iterable
from typing import NamedTuple

from commonack.errors import DatagramError, Drop
from commonack.ids import ROUNDS
from commonack.keys import Mac
from commonack.wire import control
from commonack.wire.downlink import downlink_size, seal_downlink
from commonack_basestation.core.values import Address, Outgoing, Progress, Uplink, Wait

# The most messages in one round, so that a burst doesn't overflow an agent's socket.
MOST_IN_A_ROUND = 256
# A message is sent this many times as soon as its device listens. After that the pauses double.
_PROMPT_TRIES = 3
_LONGEST_PAUSE_ROUNDS = 64


class Contact(NamedTuple):
    """A device that was heard in a round, and the id of the message that it `confirms`, if any."""

    device: int
    confirms: int | None


class Head(NamedTuple):
    """A device's oldest waiting message, and why it was last held back."""

    device: int
    id: int
    payload: bytes
    reason: Wait


class _Tries(NamedTuple):
    """How often a message has answered an uplink, and in which round it last did."""

    id: int
    times: int
    round: int


class Dispatcher:
    """Pairs waiting messages with uplinks that listen, and seals those that a frame tells of."""

    def __init__(self, group_key: bytes, mtu: int) -> None:
        self._mac = Mac(group_key)
        self._mtu = mtu
        self._tries: dict[int, _Tries] = {}
        # What `choose` has found, until `seal` ends the round.
        self._chosen: dict[int, Head] = {}
        self._held_back: list[Progress] = []

    def contacts(self, uplinks: Iterable[Uplink], waiting: Collection[int]) -> list[Contact]:
        """The uplinks of those devices that have a message `waiting`."""
        if len(self._tries) > 2 * len(waiting):
            self._tries = {d: tries for d, tries in self._tries.items() if d in waiting}
        if not waiting:
            return []
        return [Contact(u.device, u.confirms) for u in uplinks if u.device in waiting]

    def choose(self, heads: Iterable[Head], uplinks: Iterable[Uplink], round: int) -> list[Uplink]:
        """The uplinks to answer, as far as the frames have room to tell of it."""
        listening = {uplink.device: uplink for uplink in uplinks if uplink.listens}
        chosen = []
        for head in heads:
            if head.device not in listening:
                # A device that has been sent the message doesn't listen while it is keeping it.
                if head.reason is not Wait.UNCONFIRMED:
                    self._hold_back(head, Wait.NOT_LISTENING)
            elif downlink_size(head.device, len(head.payload)) > self._mtu:
                self._hold_back(head, Wait.TOO_LONG)
            elif self._is_due(head, round):
                self._chosen[head.device] = head
                chosen.append(listening[head.device])
        return chosen[:MOST_IN_A_ROUND]

    def seal(self, told: Iterable[Uplink], round: int) -> tuple[list[Outgoing], list[Progress]]:
        """The messages for the chosen uplinks that were `told`, and why the others now wait."""
        outgoing = []
        for uplink in told:
            head = self._chosen.pop(uplink.device)
            self._tries[head.device] = _Tries(head.id, self._tries_of(head).times + 1, round)
            ccm = uplink.cipher.downlink_ccm()
            datagram = seal_downlink(
                ccm, self._mac, head.device, uplink.number, round, head.id, head.payload
            )
            outgoing.append(Outgoing(head.id, datagram, uplink.source))
        for head in self._chosen.values():
            self._hold_back(head, Wait.CROWDED)
        held_back, self._held_back, self._chosen = self._held_back, [], {}
        return outgoing, held_back

    def _hold_back(self, head: Head, reason: Wait) -> None:
        if reason is not head.reason:
            self._held_back.append(Progress(head.id, reason))

    def _tries_of(self, head: Head) -> _Tries:
        tries = self._tries.get(head.device)
        return tries if tries and tries.id == head.id else _Tries(head.id, 0, 0)

    def _is_due(self, head: Head, round: int) -> bool:
        """Whether the pause is over that keeps a message nobody takes from filling the downlink."""
        _, times, last = self._tries_of(head)
        if times < _PROMPT_TRIES:
            return True
        doublings = min(times - _PROMPT_TRIES + 1, _LONGEST_PAUSE_ROUNDS.bit_length() - 1)
        return (round - last) % ROUNDS >= 1 << doublings


class ReturnPaths:
    """Holds a round's messages until their addresses have answered a path challenge.

    An uplink's source may be forged. `secret` is the AES key that makes the cookies, and is random
    for each start.
    """

    def __init__(self, secret: bytes) -> None:
        self._mac = Mac(secret)
        self._rounds = 0
        # Until when each address needs no new challenge.
        self._passed: dict[Address, float] = {}
        self._held: dict[Address, list[Outgoing]] = {}

    @property
    def is_holding(self) -> bool:
        return bool(self._held)

    def open_round(
        self, messages: Iterable[Outgoing], subscribers: Container[Address], now: float
    ) -> tuple[list[Outgoing], list[tuple[bytes, Address]]]:
        """Take a round's messages. Returns those that may leave now, and the challenges to send."""
        self._rounds += 1
        self._passed = {address: until for address, until in self._passed.items() if now < until}
        self._held, ready = {}, []
        for message in messages:
            assert message.address is not None
            if message.address in self._passed or message.address in subscribers:
                ready.append(message)
            else:
                self._held.setdefault(message.address, []).append(message)
        return ready, [(control.pack_path_challenge(self._cookie(to)), to) for to in self._held]

    def respond(self, cookie: bytes, source: Address, now: float) -> list[Outgoing]:
        """Take a path response, and return the messages that it frees. Raises DatagramError."""
        if not hmac.compare_digest(cookie, self._cookie(source)):
            raise DatagramError(Drop.STALE, "the path response is old, or from another address")
        if source in self._held:
            self._passed[source] = now + control.LIFETIME_SECONDS
        return self._held.pop(source, [])

    def _cookie(self, address: Address) -> bytes:
        return self._mac(repr((self._rounds, address)).encode())[: control.PATH_COOKIE_BYTES]
