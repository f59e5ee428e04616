"""Probes of how a device follows the station's rounds."""

from functools import partial

from commonack.errors import Drop
from commonack.ids import ROUNDS, SAME_START, distance
from commonack.timing import BLIND
from commonack.wire.frame import MAX_ROUND_MS, round_ms_at_least
from commonack_lab.conformance.checking.frames import Draft, FrameAnswer
from commonack_lab.conformance.checking.trials import ATTEMPTS, Trials
from commonack_lab.conformance.checking.verdicts import RuleError, SkipError
from commonack_lab.conformance.inspection.history import Sent

# A late frame comes this share of a round late, halfway to when a device may stop waiting.
_DELAY = BLIND[0] / 2
# The rounds by which a stale frame is off, and by which a restarted station goes back. A shorter
# step back would be a stall, which a device sits out under lists.
_STRAY, _REWIND = 1000, 2 * SAME_START
# A device follows a station that has gone back after 8 rounds, so by this many frames.
_REWIND_FRAMES = 10
# How much longer the rounds get, and for how many.
_STRETCH, _LONG_ROUNDS = 3, 2
# The most rounds that the station stalls for.
_STALL_ROUNDS = 12


async def late_frame(trials: Trials) -> str:
    with trials.station.disturbing():
        text = f"it takes no frame that is {_DELAY} P late; it must wait until {BLIND[0]} P"
        await trials.require_taken(trials.ack(), text, delay=_DELAY)
        await trials.settle()
    return f"it takes an ACK that is {_DELAY} P late"


async def stale_frame(trials: Trials) -> str:
    station = trials.station
    await trials.require_reach(Drop.STALE)

    async def follows_a_stray(step: int) -> bool:
        def reply(uplink: Sent) -> list[Draft]:
            miss = station.draft(uplink, FrameAnswer.MISS)
            return [miss, station.idle_draft(uplink.round + step)]

        await trials.moves_on(reply, most=2)
        uplink, following = trials.last
        followed = abs(distance(following.round, uplink.round + step, ROUNDS)) < _STRAY / 2
        if followed:
            evidence[:] = trials.evidence
        return followed

    evidence: list[str] = []
    with station.disturbing():
        try:
            for step, what in ((-_STRAY, "a replayed frame"), (_STRAY, "a frame from far ahead")):
                if await trials.in_two_of_three(partial(follows_a_stray, step)):
                    text = f"it follows {what} at once, without waiting for a silence"
                    raise RuleError(text, evidence)
        finally:
            await trials.settle()
    await trials.require_listening()
    return "it follows neither a replayed frame nor one from far ahead"


async def round_length(trials: Trials) -> str:
    station, uplinks, usual = trials.station, trials.station.watch.uplinks, trials.station.round_ms
    if _STRETCH * usual > MAX_ROUND_MS:
        raise SkipError("a frame can't state a round that is so much longer")

    async def runs_ahead() -> bool:
        """Whether it sends for a round that hasn't begun, as it would by the old length."""
        station.unheard.add((await trials.message()).number)
        station.round_ms = round_ms_at_least(_STRETCH * usual)
        ahead = []
        for _ in range(_LONG_ROUNDS):
            await station.play()
            await station.wait(station.deadline)
            ahead += [u for u in uplinks[-3:] if distance(u.round, station.round, ROUNDS) > 0]
        station.round_ms = usual
        station.unheard.clear()
        if ahead and not evidence:
            evidence.extend(station.watch.context_of(ahead[0]))
        await trials.settle()
        return bool(ahead)

    evidence: list[str] = []
    try:
        with station.disturbing():
            # A device that misses the first long round's frame runs ahead too, so once is no proof.
            for _ in range(ATTEMPTS):
                if not await runs_ahead():
                    return f"it follows a change to rounds {_STRETCH} times as long, and back"
    finally:
        station.round_ms = usual
    raise RuleError("it keeps its round length when frames state another", evidence)


async def station_restart(trials: Trials) -> str:
    scheme, transcript = trials.station.shape.scheme, trials.station.transcript
    if not await trials.follows(scheme):
        text = "it doesn't follow a station that restarts at another round"
    elif not await trials.follows(scheme, -_REWIND, _REWIND_FRAMES):
        text = "it doesn't follow a station that restarts at an earlier round"
    else:
        return "it follows a restart at a later round, and at an earlier one"
    evidence = transcript.tail()
    if trials.expected.max_tx > 1:
        await trials.require_listening()
    raise RuleError(text, evidence)


async def stall(trials: Trials) -> None:
    """Tempt the device to reuse a nonce, which the watch would see."""
    await trials.message(lambda count: count == 1)
    await reopen_a_used_round(trials, trials.station.watch.uplinks)


async def reopen_a_used_round(trials: Trials, uplinks: list[Sent]) -> None:
    """Stall until the device has added two to the watch's list `uplinks` by its own clock.

    The station then catches up, and opens the first of those two rounds.
    """
    station = trials.station
    start, period = len(uplinks), station.round_ms / 1000
    with station.disturbing():
        end = station.deadline + _STALL_ROUNDS * period
        while len(uplinks) < start + 2 and station.link.now() < end:
            await station.wait(station.link.now() + period / 10)
        ahead = distance(uplinks[start].round, station.round, ROUNDS) if uplinks[start:] else 1
        # Catch up two rounds at a time, since a device always follows a step of one or two.
        last_step = max(min(ahead, 2 * _STALL_ROUNDS) - 1, 0)
        steps = range(last_step % 2, last_step + 1, 2)
        frames = [station.idle_draft(station.round + step) for step in steps]
        station.round, station.deadline = (station.round + last_step) % ROUNDS, station.link.now()
        await station.close(*frames)
        await trials.settle()
