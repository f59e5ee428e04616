"""When a device sends, and when it listens.

The rules are in docs/protocol.md, under "Timing", "Barring", "Backoff" and "Slow radios". One
scheduler serves every device: a fast link is a radio with no airtime and no duty cycle, whose clock
doesn't drift and whose receiver never sleeps.
"""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass

from commonack import timing
from commonack.ids import ROUNDS, SAME_START
from commonack.wire.control import LIFETIME_ROUNDS, Announcement
from commonack.wire.downlink import LISTEN_SHARE
from commonack_device.core.frames import SILENCE_FOR_LISTS, HeardFrame, RoundClock
from commonack_device.core.mailbox import Mailbox
from commonack_device.core.outbox import Outbox

# The most times in a row that a device defers an uplink because it woke too late. It then sends
# however late it is, so that an overloaded agent still finishes.
MAX_DEFERRALS = 8
# A sleeping device trusts its clock while its drift is at most this share of a round.
TRUSTED_DRIFT = 0.05
# The most seconds of the duty cycle that a device may owe, with the uplink that it is sending.
MOST_DEBT = timing.DUTY_HOUR / 7
# An uplink may end after its window by this share of the rest of the round.
_OVERSHOOT = 1 / 8
# An uplink that is too long for its window may still start up to here, as a share of the round.
_ALWAYS_IN_TIME = 0.36
# The window for backoff grows by this factor with each transmission, up to so many times.
_BACKOFF_GROWTH, _MOST_GROWTHS = 4, 5


@dataclass(slots=True)
class RadioSettings:
    """What a device's radio is like. Times are in seconds.

    Attributes:
        airtime: gives an uplink's time on the air from its size; None if it takes no time.
        send_window: the share of a round by which an uplink ends; None for the usual windows.
        duty: the most of any hour that the device may spend sending.
        listen: how long before a frame's arrival the receiver must be on. None never sleeps.
        drift: how far the device's clock may be off, as a share of the time that has passed.
        spreads_evenly: whether an uplink whose place in the window has passed waits for the next
            round. If not, it takes a place in what is left of the window. That is sooner, but it
            crowds uplinks at the window's end, where on a slow radio they would collide.
    """

    airtime: Callable[[int], float] | None = None
    send_window: float | None = None
    duty: float = 1
    listen: float | None = None
    drift: float = 0
    spreads_evenly: bool = True


FAST_LINK = RadioSettings(spreads_evenly=False)


def duty_cost(airtime: float, duty: float) -> float:
    """The seconds that an uplink adds to a device's debt, which time then pays off.

    It is more than airtime / duty, to leave room in every hour for the MOST_DEBT that may be open
    at its end.
    """
    share = airtime / duty / timing.DUTY_HOUR
    return airtime / duty / (1 - min(max(share, 1 / 8), 1 / 2)) if duty < 1 else 0


def duty_free_at(paid_at: float, cost: float, jitter: float) -> float:
    """When an uplink of this `duty_cost` may leave, if the debt will be paid off at `paid_at`.

    `jitter`, from 0 to 1, sets a random extra wait.
    """
    slack = max(MOST_DEBT - cost, 0)
    return paid_at - slack + jitter * min(slack, cost)


def send_probability(announcement: Announcement | None, round: int) -> float:
    """The probability of sending in `round`, for a device whose last announcement is this one."""
    if announcement and (round - announcement.round) % ROUNDS <= LIFETIME_ROUNDS:
        return announcement.probability
    return 1


class Scheduler:
    """Picks the round and the time of an outbox's next uplink.

    The device calls `plan` whenever anything has changed. At the time that this returns it calls
    `woke`, and then `sits_out`, `defers` and `sent`, as far as the uplink gets.

    Attributes:
        round: the round of the planned time, which is `ahead` rounds after the clock's last frame.
        last_round: the round of the last uplink, if there has been one.
        hears_lists: whether the last frame listed identifiers.
        announcement: the last one that the device heard.
        pause: the rounds of backoff that are left.
        mailbox: the device's mailbox, if it has one, whose polls need a time too.
        sleep: the receiver's times, or None if it is always on.
    """

    __slots__ = (
        "_deferrals",
        "_furthest_round",
        "_jitter",
        "_outbox",
        "_paid_at",
        "_place",
        "_quiet_until",
        "_radio",
        "_rng",
        "ahead",
        "announcement",
        "clock",
        "hears_lists",
        "last_round",
        "mailbox",
        "pause",
        "round",
        "sleep",
    )

    def __init__(self, outbox: Outbox, radio: RadioSettings, rng: random.Random) -> None:
        self.clock = RoundClock()
        self.round = self.ahead = self.pause = 0
        self.last_round: int | None = None
        self.hears_lists = False
        self.announcement: Announcement | None = None
        self.sleep = None if radio.listen is None else SleepSchedule(radio, self.clock)
        self.mailbox: Mailbox | None = None
        self._outbox = outbox
        self._radio = radio
        self._rng = rng
        self._furthest_round: int | None = None
        # How many wake-ups in a row have come too late in the round to send.
        self._deferrals = 0
        # The next uplink's place in its window, from 0 to 1, if the radio spreads uplinks evenly.
        # It is kept however often the uplink is planned.
        self._place = rng.random() if radio.spreads_evenly else None
        # When the duty cycle's debt will be paid off, and a random extra wait. Without that wait,
        # devices that have collided come back together, and others gather with them.
        self._paid_at, self._jitter = -math.inf, 0.0
        # A radio can't hear while it sends, so no uplink starts while a message is expected.
        self._quiet_until = -math.inf

    def follow(self, frame: HeardFrame) -> bool:
        """Set the clock by a frame. Returns False for one that the device must ignore."""
        if self.sleep and not self.sleep.admits(frame):
            return False
        if not self.clock.follow(frame.ack.round, frame.period, frame.heard_at):
            return False
        self.hears_lists = not frame.keyed
        return True

    def expect_message(self, *, is_coming: bool) -> None:
        """Listen for a downlink message that follows the last frame, or stop listening for it."""
        until = self.clock.heard_at + LISTEN_SHARE * self.clock.period if is_coming else -math.inf
        if self._radio.airtime:
            self._quiet_until = until
        if self.sleep:
            self.sleep.message_until = until

    def plan(self, now: float, *, awaiting: bool, soonest: int = 1) -> float:
        """A random time in the first usable send window, or infinity if none can be chosen yet.

        It is at least `soonest` rounds after the clock's last frame. `awaiting` says that the frame
        which answers the last uplink is still to come.
        """
        if not (self._outbox.is_active() or (self.mailbox and self.mailbox.polls_left)):
            if self.sleep:
                self.sleep.turn_off()
            return math.inf
        clock, radio, period = self.clock, self._radio, self.clock.period
        if not period:
            if self.sleep:
                self.sleep.await_first_frame(now)
            return math.inf
        ahead = int((now - clock.heard_at) / period) + 1
        if ahead < soonest:
            ahead = soonest
        # Skip the rounds already sent in. A stalled station falls behind the device's clock and
        # still holds its uplinks for them, and a list of identifiers can't say which of two it
        # answers.
        if self.hears_lists:
            ahead += self._rounds_spent(clock.round + ahead)
        airtime = radio.airtime(self._outbox.longest_uplink) if radio.airtime else 0.0
        earliest = now
        if radio.duty < 1:
            cost = duty_cost(airtime, radio.duty)
            earliest = max(now, duty_free_at(self._paid_at, cost, self._jitter))
        if earliest < self._quiet_until:
            earliest = self._quiet_until
        wait = earliest - clock.heard_at
        if self.sleep:
            awaited = self.last_round if awaiting else None
            barred = send_probability(self.announcement, clock.round + ahead) < 1
            ahead = max(ahead, self.sleep.plan(now, wait, awaited, barred=barred))
        if earliest > now:
            ahead = max(ahead, int(wait / period) + 1)
        while True:
            round = (clock.round + ahead) % ROUNDS
            if round != self.last_round:
                time = self._time_in_window(ahead, earliest, airtime)
                if time is not None:
                    self.round, self.ahead = round, ahead
                    return time
            ahead += 1

    def woke(self, now: float) -> None:
        """Note that the planned time has come."""
        if self._place is not None:
            self._place = self._rng.random()
        if self.sleep:
            self.sleep.woke(now)

    def sits_out(self) -> bool:
        """Whether backoff or barring takes this round. Ask once, since it counts the wait down."""
        if self.pause:
            self.pause -= 1
        elif not (self.announcement and self._is_barred()):
            return False
        self._deferrals = 0
        return True

    def defers(self, now: float) -> bool:
        """Whether the uplink would end too late, and so must wait. Ask once, since it counts."""
        clock, radio, window = self.clock, self._radio, self._radio.send_window
        into_round = now - (clock.heard_at + (self.ahead - 1) * clock.period)
        last = timing.LAST_SEND if window is None else window + (1 - window) * _OVERSHOOT
        latest = last * clock.period
        if radio.airtime:
            airtime = radio.airtime(self._outbox.longest_uplink)
            latest = max(latest - airtime, _ALWAYS_IN_TIME * clock.period)
        if into_round > latest and self._deferrals < MAX_DEFERRALS:
            self._deferrals += 1
            return True
        self._deferrals = 0
        return False

    def sent(self, size: int, now: float) -> None:
        self.last_round = self.round
        if not self._rounds_spent(self.round):
            self._furthest_round = self.round
        radio = self._radio
        if radio.airtime:
            self._paid_at = max(self._paid_at, now) + duty_cost(radio.airtime(size), radio.duty)
        if radio.spreads_evenly:
            self._jitter = self._rng.random()

    def back_off(self, transmissions: int) -> None:
        """Start the wait before a message that has had this many transmissions is sent again."""
        window = _BACKOFF_GROWTH ** min(transmissions, _MOST_GROWTHS)
        self.pause = self._rng.randrange(window) if transmissions else 0

    def _is_barred(self) -> bool:
        probability = send_probability(self.announcement, self.round)
        return probability < 1 and self._rng.random() >= probability

    def _time_in_window(self, ahead: int, earliest: float, airtime: float) -> float | None:
        """The uplink's time in that round's send window, or None if that is before `earliest`."""
        radio, period, heard_at = self._radio, self.clock.period, self.clock.heard_at
        low, high = timing.HEARD if ahead == 1 else timing.BLIND
        # A device that sleeps through the frame which opens the round needn't wait for it.
        if self.sleep and not self.sleep.expects_a_frame:
            low = 0
        drift = min(ahead * radio.drift, TRUSTED_DRIFT) if radio.drift else 0.0
        opens = (low + drift) * period
        closes = ((radio.send_window or high) - drift) * period - airtime
        if self._place is not None:
            wait = (ahead - 1) * period + opens + self._place * max(closes - opens, 0)
            return heard_at + wait if wait >= earliest - heard_at else None
        start = heard_at + (ahead - 1) * period
        first, last = start + opens, start + closes
        if earliest >= last:
            return None
        if first < earliest:
            first = earliest
        # After a deferral, aim early in the window, so that the uplink isn't deferred again.
        return first + (last - first) * self._rng.random() / (1 + 3 * self._deferrals)

    def _rounds_spent(self, round: int) -> int:
        """How many rounds, from `round` on, the device may already have sent in."""
        if self._furthest_round is None:
            return 0
        behind = (self._furthest_round - round) % ROUNDS
        return behind + 1 if behind < SAME_START else 0


class SleepSchedule:
    """When a sleeping device's receiver is on.

    The device listens for the frame that it expects, and if that doesn't come, for a whole round
    more. It sends nothing until then, since its station may have restarted.

    Attributes:
        message_until: until when the receiver stays on for a downlink message, even if idle.
    """

    def __init__(self, radio: RadioSettings, clock: RoundClock) -> None:
        self.message_until = -math.inf
        self._radio = radio
        self._clock = clock
        # The receiver is on from `_on_at` to `_off_at`, and after a frame until `_stays_until`.
        self._on_at = self._off_at = math.inf
        self._stays_until = -math.inf
        # The whole rounds that the device must still listen in vain before it takes a list.
        self._refusals = 0

    @property
    def expects_a_frame(self) -> bool:
        return self._on_at < math.inf

    @property
    def listening(self) -> list[tuple[float, float]]:
        """The spans of time, as (start, end), in which the receiver must be on. None overlap."""
        stays_until = max(self._stays_until, self.message_until)
        if self._on_at <= stays_until:
            return [(-math.inf, max(stays_until, self._off_at))]
        return [(-math.inf, stays_until), (self._on_at, self._off_at)]

    def listens(self, start: float, end: float) -> bool:
        """Whether the receiver is on for all of this time."""
        return any(on <= start and end <= off for on, off in self.listening)

    def admits(self, frame: HeardFrame) -> bool:
        """Whether to take a frame. Time asleep doesn't count towards the refusal of lists."""
        if frame.keyed:
            self._refusals = SILENCE_FOR_LISTS
        return frame.keyed or not self._refusals

    def woke(self, now: float) -> None:
        """Note the device's deadline, by which any round of listening has passed in vain."""
        if now >= self._off_at and self._refusals:
            self._refusals -= 1

    def turn_off(self) -> None:
        self._on_at = self._off_at = math.inf
        self._stays_until = -math.inf

    def await_first_frame(self, now: float) -> None:
        self._listen(now, math.inf, now)

    def plan(self, now: float, wait: float, awaited: int | None, *, barred: bool) -> int:
        """Set the times for listening, and return the least `ahead` for the next uplink.

        That uplink can't leave until `wait` seconds after the clock's last frame. `awaited` is the
        round whose frame answers the last uplink. A device that is `barred` listens to the next
        frame, since an announcement follows it.
        """
        clock, listen, drift = self._clock, self._radio.listen, self._radio.drift
        assert listen is not None
        # An announcement may follow the last frame.
        self._stays_until = clock.heard_at + listen
        if awaited is not None:
            expected = (awaited - clock.round) % ROUNDS
            soonest = expected + 2
        elif wait * drift > TRUSTED_DRIFT * clock.period:
            expected = int((wait + listen) / clock.period) + 1
            soonest = expected + 2
        elif barred:
            expected = int((now - clock.heard_at) / clock.period) + 1
            soonest = 1
        else:
            self._on_at = self._off_at = math.inf
            return 1
        arrival = clock.heard_at + expected * clock.period
        start = arrival - listen - expected * clock.period * drift
        self._listen(start, arrival + (1 + TRUSTED_DRIFT) * clock.period, now)
        return soonest

    def _listen(self, start: float, end: float, now: float) -> None:
        stays_on = self._on_at <= now < self._off_at and start <= now
        if not stays_on:
            self._on_at = max(start, now)
        self._off_at = end
