"""Probes of a device that obeys an overloaded station's announcements."""

from functools import partial

from commonack.errors import Drop
from commonack.ids import ROUNDS
from commonack.keys import Mac
from commonack.wire.announcement import (
    LIFETIME_ROUNDS,
    PROBABILITY_STEP,
    Announcement,
    seal_announcement,
)
from commonack_lab.conformance.checking.trials import Trials
from commonack_lab.conformance.checking.verdicts import RuleError, SilenceError, SkipError


async def _falls_silent(trials: Trials, key: bytes | None) -> bool:
    """Whether the device holds a retransmission back for as long as an announcement lasts.

    The announcement has the least probability, and a tag under `key`. With None there is none.
    """
    station = trials.station
    # It may send once more before the announcement arrives, and must then still have a message.
    if trials.expected.max_tx < 3:
        raise SkipError("with L below 3, its silence could mean that it has nothing to send")
    uplink = await trials.message(lambda count: count == 1)
    least = Announcement(uplink.round, PROBABILITY_STEP)
    station.unheard.add(uplink.number)
    try:
        await station.play(*[seal_announcement(Mac(key), least)] if key else [])
        following = await trials.after(uplink, beyond=1)
    finally:
        station.unheard.clear()
    return (following.round - uplink.round) % ROUNDS > LIFETIME_ROUNDS


async def barring(trials: Trials) -> str:
    station = trials.station
    if await trials.in_two_of_three(partial(_falls_silent, trials, None)):
        raise SkipError("it is too slow to send again for barring to show")
    try:
        obeys = await trials.in_two_of_three(partial(_falls_silent, trials, station.group_key))
    except SilenceError as silence:
        calm = Announcement(station.round, 1)
        await station.play(seal_announcement(Mac(station.group_key), calm))
        await trials.message()
        text = f"it stays barred for good; an announcement holds for {LIFETIME_ROUNDS} rounds"
        raise RuleError(text, silence.packets) from None
    if not obeys:
        raise SkipError("it doesn't obey announcements, which is allowed")
    trials.obeys_barring = True
    return f"it sits out the {LIFETIME_ROUNDS} rounds after an announcement, and then goes on"


async def announcement_tag(trials: Trials) -> str:
    if not trials.obeys_barring:
        raise SkipError("it was not seen to obey announcements")
    await trials.require_reach(Drop.BAD_TAG)
    wrong_key = trials.station.rng.randbytes(16)
    if await trials.in_two_of_three(partial(_falls_silent, trials, wrong_key)):
        raise RuleError(
            "it obeys an announcement with a wrong tag", trials.station.transcript.tail()
        )
    return "it discards forged announcements"
