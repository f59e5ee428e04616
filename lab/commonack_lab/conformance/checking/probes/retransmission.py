"""Probes of when a device sends a message again, of its boot, and of how it obeys barring."""

from functools import partial

from commonack.errors import Drop
from commonack.ids import ROUNDS, format_boot, split_number
from commonack.keys import Mac
from commonack.wire import control
from commonack.wire.control import LIFETIME_ROUNDS
from commonack_lab.conformance.checking.frames import Draft, FrameAnswer
from commonack_lab.conformance.checking.trials import Trials
from commonack_lab.conformance.checking.verdicts import RuleError, SilenceError, SkipError
from commonack_lab.conformance.inspection.history import Sent

# How far beyond L a message's transmissions are counted.
_EXCESS = 8
# How often they are counted. On a link that loses a tenth, all fall short in 1 check of 40,000.
_COUNTS = 12
# A restarted device may first send this many messages that it had saved.
_MOST_RESUMED = 64


async def retransmit(trials: Trials) -> str:
    station = trials.station
    replies = {
        "only others": lambda uplink: [station.draft(uplink, FrameAnswer.MISS)],
        "nobody, with K = 0": lambda uplink: [station.idle_draft(uplink.round)],
    }
    for whom, reply in replies.items():
        text = (
            f"it moves on although not acknowledged, after a frame that acknowledges {whom}. A "
            "retransmission must keep its number. If its L is 1, give --max-tx 1"
        )
        await trials.require_ignored(reply, text)
    return "it sends again after a frame that doesn't acknowledge it"


async def missed_frame(trials: Trials) -> str:
    text = "it moves on although not acknowledged, when its round's frame never comes"
    await trials.require_ignored(lambda uplink: [], text)
    return "it sends again when a frame is lost"


async def own_round(trials: Trials) -> str:
    station = trials.station

    def next_rounds_frame(uplink: Sent) -> list[Draft]:
        station.round = (station.round + 1) % ROUNDS
        return [station.draft(uplink._replace(round=station.round))]

    with station.disturbing():
        text = "it takes an ACK from the frame of a round that it didn't send in"
        await trials.require_ignored(next_rounds_frame, text)
    return "it tests only the frame of the round that it sent in"


async def max_tx(trials: Trials) -> str:
    limit, most = trials.expected.max_tx, 0
    # A lost uplink makes the count too low, so a low one is taken again.
    for _ in range(_COUNTS):
        count, packets = await _unanswered_transmissions(trials)
        if count > limit:
            amount = f"at least {count}" if count == limit + _EXCESS else count
            text = f"it exceeds L: a message has {amount} transmissions, and --max-tx is {limit}"
            raise RuleError(text, packets)
        if count == limit:
            return f"it gives a message up at its transmission {limit}"
        most = max(most, count)
    text = (
        f"it gives up after {most} of {limit} transmissions; if that is its L, give --max-tx {most}"
    )
    raise RuleError(text, packets)


async def _unanswered_transmissions(trials: Trials) -> tuple[int, list[str]]:
    """Leave a message unacknowledged. Returns its transmissions, and their packets."""
    station, limit = trials.station, trials.expected.max_tx + _EXCESS
    sent = [await trials.message(lambda count: count == 1 or count > limit)]
    station.unheard.add(sent[0].number)
    while len(sent) < limit:
        following = await trials.after(sent[-1])
        if following.number != sent[0].number:
            break
        sent.append(following)
    station.unheard.clear()
    return len(sent), station.transcript.quote(*(u.packet for u in [sent[0], *sent[-3:]]))


async def random_boot(trials: Trials) -> str:
    station, uplinks = trials.station, trials.station.watch.uplinks
    boot = split_number((await trials.message()).number)[0]
    first = next(uplink for uplink in uplinks if split_number(uplink.number)[0] == boot)
    start = len(uplinks)

    def first_of_a_new_start() -> Sent | None:
        new = uplinks[start:]
        if is_restarted and len({uplink.number for uplink in new}) > _MOST_RESUMED:
            return new[-1]
        starts = (u for u in new if split_number(u.number)[0] != boot or u.number <= first.number)
        return next(starts, None)

    with station.disturbing():
        is_restarted = await station.reset_device()
        if is_restarted:
            uplink = await trials.expect(first_of_a_new_start)
        elif found := await station.until(first_of_a_new_start, station.patience):
            uplink = found
        else:
            raise SkipError("no reset was seen")
    if (new_boot := split_number(uplink.number)[0]) != boot:
        return f"its boot was {format_boot(boot)}, and is {format_boot(new_boot)} after a restart"
    raise RuleError(
        f"it has a fixed boot, {format_boot(boot)}, so a station takes its messages after a "
        "restart for copies; it must draw a new random boot at each start",
        station.transcript.quote(first.packet, uplink.packet),
    )


async def _falls_silent(trials: Trials, key: bytes | None) -> bool:
    """Whether the device holds a retransmission back for as long as an announcement lasts.

    The announcement has the least probability, and a tag under `key`. With None there is none.
    """
    station = trials.station
    # It may send once more before the announcement arrives, and must then still have a message.
    if trials.expected.max_tx < 3:
        raise SkipError("with L below 3, its silence could mean that it has nothing to send")
    uplink = await trials.message(lambda count: count == 1)
    least = control.Announcement(uplink.round, control.PROBABILITY_STEP)
    announcements = [control.seal_announcement(Mac(key), least)] if key else []
    station.unheard.add(uplink.number)
    try:
        await station.play(*announcements)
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
        calm = control.Announcement(station.round, 1)
        await station.play(control.seal_announcement(Mac(station.group_key), calm))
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
        text = "it obeys an announcement with a wrong tag"
        raise RuleError(text, trials.station.transcript.tail())
    return "it discards forged announcements"
