"""When a device sends, and when it listens."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass

from commonack import timing
from commonack.ids import ROUNDS
from commonack.wire.announcement import LIFETIME_ROUNDS, Announcement
from commonack_device.core.frames import SILENCE_FOR_LISTS, RoundClock

# A sleeping device trusts its clock while its drift is at most this share of a round.
TRUSTED_DRIFT = 0.05
# The most seconds of the duty cycle that a device may owe, with the uplink that it is sending.
MOST_DEBT = timing.DUTY_HOUR / 7
# An uplink may end after its window by this share of the rest of the round.
_OVERSHOOT = 1 / 8
# An uplink that is too long for its window may still start up to here, as a share of the round.
_ALWAYS_IN_TIME = 0.36


@dataclass(slots=True)
class RadioSettings:
    """What a slow radio needs of a device. Times are in seconds.

    Attributes:
        airtime: gives an uplink's time on the air from its size.
        send_window: the share of a round by which an uplink ends; None for the usual windows.
        duty: the most of any hour that the device may spend sending.
        listen: how long before a frame's arrival the receiver must be on. None never sleeps.
        drift: how far the device's clock may be off, as a share of the time that has passed.
    """

    airtime: Callable[[int], float] = lambda size: 0
    send_window: float | None = None
    duty: float = 1
    listen: float | None = None
    drift: float = 0


def duty_cost(airtime: float, duty: float) -> float:
    """The seconds that an uplink adds to a device's debt, which time then pays off.

    It is more than airtime / duty, to leave room in every hour for the MOST_DEBT that may be open
    at its end.
    """
    share = airtime / duty / timing.DUTY_HOUR
    return airtime / duty / (1 - min(max(share, 1 / 8), 1 / 2)) if duty < 1 else 0


class SlowRadio:
    """One device's times for sending and for listening.

    A sleeping device listens for the frame that it expects, and if that doesn't come, for a whole
    round more. It sends nothing until then, since its station may have restarted.
    """

    def __init__(self, settings: RadioSettings, rng: random.Random) -> None:
        self._settings = settings
        self._rng = rng
        # The next uplink's place in its window, from 0 to 1. It is kept however often the uplink is
        # planned, since drawing again after too early a time would crowd uplinks at the end.
        self._draw = rng.random()
        # When the duty cycle's debt will be paid off, and a random extra wait. Without that wait,
        # devices that have collided come back together, and others gather with them.
        self._paid_at, self._jitter = -math.inf, 0.0
        # The receiver is on from `_on_at` to `_off_at`, and after a frame until `_stays_until`.
        self._on_at = self._off_at = math.inf
        self._stays_until = -math.inf
        # The whole rounds that a sleeping device must still listen in vain before it takes a list.
        self._refusals = 0

    @property
    def sleeps(self) -> bool:
        return self._settings.listen is not None

    @property
    def listening(self) -> list[tuple[float, float]]:
        """The spans of time, as (start, end), in which the receiver must be on. None overlap."""
        if not self.sleeps:
            return [(-math.inf, math.inf)]
        if self._on_at <= self._stays_until:
            return [(-math.inf, max(self._stays_until, self._off_at))]
        return [(-math.inf, self._stays_until), (self._on_at, self._off_at)]

    def admits(self, keyed: bool) -> bool:
        """Whether to take a frame. Time asleep doesn't count towards the refusal of lists."""
        if keyed and self.sleeps:
            self._refusals = SILENCE_FOR_LISTS
        return keyed or not self._refusals

    def woke(self, now: float) -> None:
        """Note the device's deadline, by which any round of listening has passed in vain."""
        self._draw = self._rng.random()
        if now >= self._off_at and self._refusals:
            self._refusals -= 1

    def sent(self, size: int, now: float) -> None:
        cost = duty_cost(self._settings.airtime(size), self._settings.duty)
        self._paid_at, self._jitter = max(self._paid_at, now) + cost, self._rng.random()

    def is_too_late(self, into_round: float, period: float, size: int) -> bool:
        """Whether an uplink that starts so many seconds into its round would end too late."""
        window = self._settings.send_window
        last = timing.LAST_SEND if window is None else window + (1 - window) * _OVERSHOOT
        latest = max(last * period - self._settings.airtime(size), _ALWAYS_IN_TIME * period)
        return into_round > latest

    def rest(self) -> None:
        """Turn the receiver off, since the device has nothing to send."""
        self._on_at, self._off_at, self._stays_until = math.inf, math.inf, -math.inf

    def await_first_frame(self, now: float) -> None:
        self._listen(now, math.inf, now)

    def plan(
        self,
        clock: RoundClock,
        now: float,
        *,
        soonest: int,
        awaited: int | None,
        barred: bool,
        size: int,
    ) -> tuple[int, float]:
        """Set the times for listening, and return the round and the time of the next uplink.

        Rounds are counted from the clock's last frame. `awaited` is the round whose frame answers
        the last uplink, and `size` is the most bytes that the next may have.
        """
        settings, period = self._settings, clock.period
        airtime = settings.airtime(size)
        earliest = max(now, self._free_at(airtime)) - clock.heard_at
        ahead = max(int(earliest / period) + 1, soonest)
        expects_frames = True
        if settings.listen is not None:
            expected = awaited
            if expected is None and earliest * settings.drift > TRUSTED_DRIFT * period:
                expected = int((earliest + settings.listen) / period) + 1
            if expected is not None:
                ahead = max(ahead, expected + 2)
            elif barred:
                expected = int((now - clock.heard_at) / period) + 1
            self._expect(expected, clock, now, settings.listen)
            expects_frames = expected is not None
        while True:
            low, high = timing.HEARD if ahead == 1 else timing.BLIND
            drift = min(ahead * settings.drift, TRUSTED_DRIFT)
            opens = ((low if expects_frames else 0) + drift) * period
            closes = ((settings.send_window or high) - drift) * period - airtime
            time = (ahead - 1) * period + opens + self._draw * max(closes - opens, 0)
            if time >= earliest:
                return ahead, clock.heard_at + time
            ahead += 1

    def _free_at(self, airtime: float) -> float:
        """When the duty cycle allows an uplink of this length."""
        cost = duty_cost(airtime, self._settings.duty)
        slack = max(MOST_DEBT - cost, 0)
        return self._paid_at - slack + self._jitter * min(slack, cost)

    def _expect(self, expected: int | None, clock: RoundClock, now: float, listen: float) -> None:
        # An announcement may follow the last frame.
        self._stays_until = clock.heard_at + listen
        if expected is None:
            self._on_at = self._off_at = math.inf
            return
        arrival = clock.heard_at + expected * clock.period
        drift = expected * clock.period * self._settings.drift
        self._listen(arrival - listen - drift, arrival + (1 + TRUSTED_DRIFT) * clock.period, now)

    def _listen(self, start: float, end: float, now: float) -> None:
        stays_on = self._on_at <= now < self._off_at and start <= now
        self._on_at, self._off_at = self._on_at if stays_on else max(start, now), end


# The window for backoff grows by this factor with each transmission, up to so many times.
_BACKOFF_GROWTH, _MOST_GROWTHS = 4, 5


class Pacing:
    """Decides whether a device with an uplink sends it in a round, or sits the round out.

    Attributes:
        announcement: the owner sets it to each fresh announcement.
        pause: the rounds of backoff that are left.
    """

    __slots__ = ("_rng", "announcement", "pause")

    def __init__(self, rng: random.Random) -> None:
        self.announcement: Announcement | None = None
        self.pause = 0
        self._rng = rng

    def back_off(self, transmissions: int) -> None:
        """Start the wait before a message that has had this many transmissions is sent again."""
        window = _BACKOFF_GROWTH ** min(transmissions, _MOST_GROWTHS)
        self.pause = self._rng.randrange(window) if transmissions else 0

    def sits_out(self, round: int) -> bool:
        """Whether to send nothing in this round. Ask once a round, since it counts the wait."""
        if self.pause:
            self.pause -= 1
            return True
        probability = send_probability(self.announcement, round)
        return probability < 1 and self._rng.random() >= probability


def send_probability(announcement: Announcement | None, round: int) -> float:
    """The probability of sending in `round`, for a device whose last announcement is this one."""
    if announcement and (round - announcement.round) % ROUNDS <= LIFETIME_ROUNDS:
        return announcement.probability
    return 1
