"""An agent's link to its station: finding it, and getting its frames by multicast or unicast."""

import asyncio
import heapq
import logging
import math
import secrets
from collections import Counter, OrderedDict
from collections.abc import Iterable, Iterator
from contextlib import AsyncExitStack, suppress
from typing import NamedTuple

from commonack.errors import Drop, InputError
from commonack.incidents import FALLBACKS, KERNEL_DROPS, OVERDUE, SEND_ERRORS
from commonack.keys import DeviceCipher, DeviceKey, Mac, RootKey
from commonack.net import addresses
from commonack.net.addresses import Resolver
from commonack.net.receiver import Receiver
from commonack.net.tasks import Alarm
from commonack.options.device import NetworkOptions
from commonack.problems import LimitedWarnings
from commonack.wire.control import (
    LIFETIME_SECONDS,
    RELAY_QUERY,
    pack_relay_answer,
    path_response_to,
    read_challenge,
    seal_request,
)
from commonack.wire.frame import MAX_SEGMENTS
from commonack.wire.kinds import Kind, kind_of
from commonack.wire.reception import Reception, Report, pack_report
from commonack.wire.uplink import read_question
from commonack_device.core.frames import SILENCE_FOR_JUMP
from commonack_device.link.sockets import Sockets, open_sockets, route_to
from commonack_device.link.station_filter import StationEvidence, StationFilter

# With --delivery auto, the link falls back to unicast once multicast has been silent for this many
# seconds or this many rounds, whichever is longer.
FALLBACK_SECONDS, _FALLBACK_ROUNDS = 2.0, 3
MAINTAIN_SECONDS = 0.25
# An owner that has not read the sockets for this long was held up, since it wakes to `maintain`.
_HELD_UP_SECONDS = 4 * MAINTAIN_SECONDS
# While multicast is silent, the link rejoins the group this often.
_REJOIN_SECONDS = 1.0
# `problems` reports a failed send for this many seconds or rounds, whichever is longer. The report
# has to expire, since an idle agent sends nothing and so never learns that the fault has cleared.
_FAILURE_SECONDS, _FAILURE_ROUNDS = 3.0, 5
# A subscription is renewed early enough that two renewals in a row may be lost.
_RENEW_SECONDS = LIFETIME_SECONDS / 3 - 0.5
# The shortest and longest waits, in seconds, before a request is retried.
_SOONEST_RETRY, _LATEST_RETRY = 0.2, 1.0
# The most path challenges that are answered with no listening uplink in between.
_MOST_RESPONSES = 4
# Reception reports stop if they have had no answer in so many rounds.
_UNANSWERED_ROUNDS = 3

_logger = logging.getLogger("commonack")


class Incoming(NamedTuple):
    """A datagram that has arrived at one of the link's sockets."""

    time: float
    datagram: bytes
    by_multicast: bool


class Subscriber:
    """Builds the requests for frames by unicast, and times their renewals and retries."""

    def __init__(self, key: DeviceKey) -> None:
        self._cipher = DeviceCipher(key)
        self._asked_at = -math.inf
        self._awaits_challenge = False

    def request(self, now: float, silence: float | None) -> bytes | None:
        """A request, if one is due. `silence` is how long frames have been missing, if they are."""
        if silence is not None:
            # The station may have restarted, and forgotten its subscribers.
            wait = min(max(silence / 4, _SOONEST_RETRY), _LATEST_RETRY)
        else:
            wait = _LATEST_RETRY if self._awaits_challenge else _RENEW_SECONDS
        if now < self._asked_at + wait:
            return None
        self._asked_at, self._awaits_challenge = now, True
        return seal_request(self._cipher)

    def answer(self, cookie: bytes) -> bytes | None:
        """The request that answers a challenge, or None if no challenge is awaited.

        Only one is answered for each `request`, so forged challenges can't draw more traffic.
        """
        awaited, self._awaits_challenge = self._awaits_challenge, False
        return seal_request(self._cipher, cookie) if awaited else None


class Reporter:
    """Builds reception reports, unless the station has shown that it doesn't take them.

    An earlier release counts each as malformed. So reports ask for an answer until one has come,
    and they stop after a few rounds without.
    """

    def __init__(self) -> None:
        self.is_answered = self._has_asked = False
        self._rounds_left = _UNANSWERED_ROUNDS

    def report(self, reception: Reception, uplink: bytes) -> bytes | None:
        if not (self.is_answered or self._rounds_left):
            return None
        self._has_asked = True
        return pack_report(Report(reception, uplink, asks_for_answer=not self.is_answered))

    def end_round(self) -> None:
        if self._has_asked and self._rounds_left and not self.is_answered:
            self._rounds_left -= 1
            if not self._rounds_left:
                _logger.warning("the station takes no reception reports; upgrade it to get `radio`")
        self._has_asked = False


class Link:
    """The sockets to a station, kept working as its address, the route and multicast change.

    The owner calls `maintain` every MAINTAIN_SECONDS, and `followed` for each frame that it
    accepts. Without a `key` the link can't subscribe to unicast frames.

    Attributes:
        period: the round length in the last frame, in seconds, or 0 before the first.
    """

    def __init__(
        self, key: RootKey | DeviceKey | None, network: NetworkOptions, now: float
    ) -> None:
        self.alarm = Alarm()
        self.resolver = Resolver(addresses.parse(network.station, "station"))
        self.sockets: Sockets | None = None
        self.on_unicast = False
        self._network = network
        self._incidents: Counter[str] = Counter()
        # The station keeps one subscription for each device, so a fleet signs its requests with a
        # random identifier that no other has.
        signer = key.for_device(secrets.randbits(64)) if isinstance(key, RootKey) else key
        self._subscriber = Subscriber(signer) if signer else None
        self._reporter = Reporter()
        self._stack = AsyncExitStack()
        self._started = self._multicast_at = self._frame_at = now
        self.period = 0.0
        self._has_subscribed = self._warned = False
        self._station_filter = StationFilter(Mac(key.group) if key else None)
        self._warnings = LimitedWarnings()
        self._joined_at = now
        # How many path challenges may be answered: one for each listening uplink, up to a limit.
        self._responses_left = 0
        self._send_failure, self._send_failed_at = "", -math.inf
        # Recently accepted datagrams, and whether each came by multicast. While a subscription
        # overlaps with multicast, one may come both ways, and the duplicate is dropped.
        self._taken: OrderedDict[bytes, bool] = OrderedDict()

    @property
    def incidents(self) -> Counter[str]:
        receivers = self.sockets.receivers if self.sockets else []
        return self._incidents + Counter({KERNEL_DROPS: sum(r.kernel_drops() for r in receivers)})

    @property
    def last_frame_at(self) -> float | None:
        return self._frame_at if self.period else None

    def problems(self, now: float) -> list[str]:
        """Messages for /health about whatever now keeps uplinks from reaching the station."""
        problems = []
        if now - self._send_failed_at < max(_FAILURE_SECONDS, _FAILURE_ROUNDS * self.period):
            problems.append(self._send_failure)
        conflict_warning = self._station_filter.conflict_warning(now)
        if conflict_warning and self._station_filter.undecided(now):
            problems.append(conflict_warning)
        return problems

    async def send(self, uplink: bytes) -> None:
        assert self.sockets, "no device sends before it has heard a frame"
        if self._responses_left < _MOST_RESPONSES and read_question(uplink).listens:
            self._responses_left += 1
        await self.sockets.uplink.send(uplink)

    async def report(self, reception: Reception, uplink: bytes) -> None:
        """Tell the station how a gateway heard an uplink. Call it before `send`."""
        if self.sockets and (datagram := self._reporter.report(reception, uplink)):
            await self.sockets.uplink.send(datagram)

    def arrivals(self, answers_until: float = -math.inf) -> Iterator[Incoming]:
        """The received datagrams that may be the station's, in order of arrival.

        Overdue ones are passed over, unless they arrived before `answers_until`.
        """
        receivers = self.sockets.receivers if self.sockets else []
        for arrival in heapq.merge(*map(self._read, receivers), self._read_answers()):
            if arrival.time >= answers_until and self.is_overdue(arrival):
                self._incidents[OVERDUE] += 1
                continue
            taken_by_multicast = self._taken.get(arrival.datagram)
            if taken_by_multicast is None or taken_by_multicast == arrival.by_multicast:
                yield arrival
            elif arrival.by_multicast:
                self._note_multicast(arrival.time)

    def is_overdue(self, arrival: Incoming) -> bool:
        """Whether a datagram has waited for so long that the round which it opened is over."""
        waited = asyncio.get_running_loop().time() - arrival.time
        return waited > (self.period or _HELD_UP_SECONDS)

    async def answer_relay_query(self, arrival: Incoming, drops: Iterable[Drop]) -> bool:
        """Whether `commonack check` is asking why this relay discards frames. If so, answer."""
        # An answer is of the same kind as the query, and must not be answered in turn.
        is_query = arrival.datagram == RELAY_QUERY
        if is_query and self.sockets:
            await self.sockets.uplink.send(pack_relay_answer(drops))
        return is_query

    def followed(self, arrival: Incoming, period: float) -> None:
        """Note that the owner accepted this frame, whose round length is `period` seconds."""
        if self.period and self._is_quiet(arrival.time):
            self.resolver.refresh_soon(at_once=True)
            # The station may have restarted as another release.
            self._reporter = Reporter()
        elif arrival.time - self._frame_at > period / 2:
            self._reporter.end_round()
        self._frame_at, self.period = arrival.time, period
        if arrival.by_multicast:
            self._note_multicast(arrival.time)
        elif not self.on_unicast and self._needs_unicast(arrival.time):
            self.on_unicast = True
            if self._network.delivery == "auto":
                self._incidents[FALLBACKS] += 1
        self.drop_copies_of(arrival)

    def drop_copies_of(self, arrival: Incoming) -> None:
        """Keep an accepted datagram from arriving again by the other kind of delivery."""
        if self._has_subscribed and self.sockets and self.sockets.multicast:
            self._taken[arrival.datagram] = arrival.by_multicast
            if len(self._taken) > 2 * MAX_SEGMENTS:
                self._taken.popitem(last=False)

    async def maintain(self, now: float) -> None:
        """Look the station up, reopen the sockets if it or the route moved, rejoin and subscribe.

        Raises InputError if the station can't be found in time, or no sockets can be opened.
        """
        quiet = self._is_quiet(now)
        refused = self._check_uplinks(now)
        if quiet or refused:
            self.resolver.refresh_soon()
        self.resolver.poll(now)
        station = self.resolver.address
        if station is None:
            self._await_name(now)
            return
        if (
            self.sockets is None
            or station != self.sockets.station
            or ((quiet or refused) and route_to(station) not in (None, self.sockets.route))
        ):
            await self._move_to(station, now)
        self._check_multicast(now)
        self._subscribe(now, now - self._frame_at if quiet else None)

    async def close(self) -> None:
        self._incidents = self.incidents
        self.sockets = None
        await self._stack.aclose()

    def _read(self, receiver: Receiver) -> Iterator[Incoming]:
        assert self.sockets
        by_multicast = receiver is self.sockets.multicast
        for datagram, time, source in receiver.drain_timed(held_up_after=_HELD_UP_SECONDS):
            arrival = Incoming(time, datagram, by_multicast)
            if self._subscriber and not by_multicast and (cookie := read_challenge(datagram)):
                self._send_request(self._subscriber.answer(cookie))
            elif self._is_own_stations(arrival, source[0]):
                yield arrival
            else:
                self._incidents[Drop.OTHER_STATION] += 1

    def _read_answers(self) -> Iterator[Incoming]:
        """The downlink messages that have come to the uplink socket. It answers challenges too."""
        while (sockets := self.sockets) and sockets.answers:
            time, datagram = sockets.answers.popleft()
            kind = kind_of(datagram)
            if kind is Kind.DOWNLINK_MESSAGE:
                yield Incoming(time, datagram, by_multicast=False)
            elif kind is Kind.REPORT_ANSWER:
                self._reporter.is_answered = True
            elif (response := path_response_to(datagram)) and self._responses_left:
                self._responses_left -= 1
                sockets.uplink.send_now(response)

    def _is_own_stations(self, arrival: Incoming, host: str) -> bool:
        assert self.sockets
        evidence = StationEvidence.UNICAST
        if arrival.by_multicast:
            same_host = host.partition("%")[0] == self.sockets.station.host.partition("%")[0]
            evidence = StationEvidence.SAME_HOST if same_host else StationEvidence.NONE
        admitted = self._station_filter.admits(arrival.datagram, host, evidence, arrival.time)
        # Subscribe to learn which station is ours. Don't wait for `maintain`, since each round on
        # the wrong station's clock wastes a transmission.
        if self._station_filter.undecided(arrival.time):
            self._subscribe(arrival.time, None)
        return admitted

    def _check_uplinks(self, now: float) -> bool:
        """Whether the network has refused an uplink since the last check."""
        if failure := self.sockets and self.sockets.uplink.take_failure():
            self._send_failure, self._send_failed_at = failure, now
            self._warnings.warn(failure, failure, now)
        return bool(failure)

    def _check_multicast(self, now: float) -> None:
        silent = now - self._multicast_at > SILENCE_FOR_JUMP * self.period
        if self.sockets and silent and now - self._joined_at > _REJOIN_SECONDS:
            self._joined_at = now
            self.sockets.rejoin()
        if conflict_warning := self._station_filter.conflict_warning(now):
            self._warnings.warn(conflict_warning, conflict_warning, now)

    def _subscribe(self, now: float, silence: float | None) -> None:
        if self._subscriber and (self._needs_unicast(now) or self._station_filter.undecided(now)):
            self._send_request(self._subscriber.request(now, silence))

    def _send_request(self, request: bytes | None) -> None:
        """Send a subscription request, if there is one."""
        if request and self.sockets and self.sockets.unicast:
            self._has_subscribed = True
            sent = False
            # `for_socket` fails for a link-local address while its interface is gone.
            with suppress(OSError):
                sent = self.sockets.unicast.send(request, self.sockets.station.for_socket)
            if not sent:
                self._incidents[SEND_ERRORS] += 1

    def _is_quiet(self, now: float) -> bool:
        # RoundClock needs at least this silence before it follows a restarted station, so every
        # restart shows up here.
        return now - self._frame_at >= SILENCE_FOR_JUMP * self.period

    def _needs_unicast(self, now: float) -> bool:
        if self.sockets and not self.sockets.multicast:
            return True
        return now - self._multicast_at > max(FALLBACK_SECONDS, _FALLBACK_ROUNDS * self.period)

    def _note_multicast(self, time: float) -> None:
        self._multicast_at = time
        if self.on_unicast:
            self.on_unicast = False
            _logger.info("multicast frames arrive again, so the subscription will lapse")

    def _await_name(self, now: float) -> None:
        """Warn once of a failed look-up, and raise InputError after the sync timeout."""
        if self.resolver.failed:
            problem = f"cannot find an address for {self.resolver.name.host!r}"
            if 0 < self._network.sync_timeout < now - self._started:
                raise InputError(problem, option="station")
            if not self._warned:
                self._warned = True
                _logger.warning("%s yet; trying again", problem)

    async def _move_to(self, station: addresses.Address, now: float) -> None:
        """Open sockets towards `station`. If that fails, keep the old ones, or raise if none."""
        old, stack = self.sockets, AsyncExitStack()
        try:
            sockets = await stack.enter_async_context(
                open_sockets(station, self._network, self.alarm, self._incidents)
            )
        except InputError:
            if old is None:
                raise
            self._incidents[SEND_ERRORS] += 1
            return
        if old:
            if station != old.station:
                _logger.info("%s has moved to %s", self.resolver.name.host, station)
            self._incidents[KERNEL_DROPS] += sum(r.kernel_drops() for r in old.receivers)
        else:
            self._multicast_at = now
        old_stack = self._stack
        self.sockets, self._stack = sockets, stack
        await old_stack.aclose()
