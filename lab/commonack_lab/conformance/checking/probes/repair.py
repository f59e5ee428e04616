"""Probes of repair. They acknowledge with a high ε_fp, so that the device holds its messages."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from commonack.ids import NUMBERS, distance
from commonack.schemes import SCHEMES
from commonack_lab.conformance.checking.frames import KEYED, FrameAnswer, FrameShape
from commonack_lab.conformance.checking.trials import ATTEMPTS, Trials
from commonack_lab.conformance.checking.verdicts import RuleError, SkipError
from commonack_lab.conformance.inspection.history import Sent

# At this ε_fp, five hits make a plain product of under 10^-9, but the doubt needs a sixth.
_WEAK_FP, _WEAK_K = 2**-6, 8
# The uplinks after which a device that still asks, or hasn't sent again, is taken never to stop.
_MOST_UPLINKS = 64


@contextmanager
def _weak_frames(trials: Trials) -> Iterator[None]:
    station, usual = trials.station, trials.station.shape
    if not trials.expected.repair:
        asks = any(uplink.mask or uplink.empty for uplink in station.watch.uplinks)
        raise SkipError(("it repairs; " if asks else "if it repairs, ") + "give --repair")
    if usual.scheme not in KEYED:
        raise SkipError("it takes only lists, which leave no doubt")
    scheme, most = SCHEMES[usual.scheme], min(_WEAK_FP, trials.expected.max_fp)
    bits = next(b for b in range(8, 1024, 8) if scheme.believed_rate(_WEAK_K, b) <= most)
    station.shape = FrameShape(usual.scheme, _WEAK_K, bits)
    try:
        if trials.expected.confirm >= 2 * scheme.false_positive_rate(_WEAK_K, bits):
            raise SkipError("at its --confirm, one ACK leaves no doubt")
        yield
    finally:
        station.shape = usual


def _since(trials: Trials, first: Sent) -> list[Sent]:
    uplinks = trials.station.watch.uplinks
    return uplinks[uplinks.index(first) + 1 :]


def _forgets(uplink: Sent, number: int) -> bool:
    """Whether the uplink would ask about this number if the device still held it, but doesn't."""
    return distance(uplink.number, number, NUMBERS) > 0 and not uplink.asks_about(number)


def _end_of_questions(trials: Trials, held: Sent) -> Sent | None:
    """The first uplink that no longer asks about a held message, or the first beyond the limit."""
    since = _since(trials, held)
    ends = [uplink for uplink in since if _forgets(uplink, held.number)]
    return next(iter(ends + since[_MOST_UPLINKS:]), None)


async def repair_mask(trials: Trials) -> str:
    with _weak_frames(trials):
        held = await trials.message(lambda count: count == 1)

        def next_question() -> Sent | None:
            since = _since(trials, held)
            return next((u for u in since if u.empty or u.number != held.number), None)

        question = await trials.expect(next_question)
    if not question.asks_about(held.number):
        how = f"the mask is {question.mask:#b}" if question.mask else "there is no mask"
        text = f"its next uplink doesn't ask about a held message: {how}, and bit 0 should be set"
        raise RuleError(text, trials.station.transcript.between(held.packet, question.packet))
    return "its next uplink asks about a held message"


async def repair_doubt(trials: Trials) -> str:
    station, threshold = trials.station, trials.expected.confirm
    with _weak_frames(trials):
        held = await trials.message(lambda count: count == 1)
        end = await trials.expect(lambda: _end_of_questions(trials, held))
    packets = station.transcript.between(held.packet, end.packet)
    if not _forgets(end, held.number):
        raise RuleError(f"it still asks about a message after {_MOST_UPLINKS} hits", packets)
    rates = [
        rate
        for uplink, answer, rate in station.answers
        if answer == FrameAnswer.HIT
        and (uplink.number == held.number or uplink.asks_about(held.number))
    ]
    # This is the least that its doubt can be, since it may have missed some of those frames.
    doubt = (len(rates) + 1) * math.prod(rates)
    if doubt > threshold:
        text = (
            f"it stops asking after {len(rates)} hits, at a doubt of {doubt:.2g}, which is over "
            f"--confirm {threshold:g}; the doubt has the factor n + 1"
        )
        raise RuleError(text, packets)
    return f"it asks about a message for {len(rates)} hits, until its doubt is {doubt:.2g}"


async def repair_gap(trials: Trials) -> str:
    if trials.expected.max_tx == 1:
        raise SkipError("with L = 1 it may not send a message again")
    for _ in range(ATTEMPTS):
        if gaps := await _gaps_until_sent_again(trials):
            return f"it sends a falsely acknowledged message again, after gap {gaps}"
    raise SkipError("it sent each message again before it was shown a gap")


async def _gaps_until_sent_again(trials: Trials) -> int:
    """Acknowledge a message and then deny having it. Returns 0 if that ACK was lost."""
    station = trials.station
    with _weak_frames(trials):
        held = await trials.message(lambda count: count == 1)
        await station.play()
    station.lacking.add(held.number)
    start = len(station.answers)

    def outcome() -> Sent | None:
        again = (u for u in _since(trials, held) if u.number == held.number and not u.empty)
        return next(again, None) or _end_of_questions(trials, held)

    end = await trials.expect(outcome)
    station.lacking.clear()
    if end.number != held.number or end.empty:
        text = "it never sends a falsely acknowledged message again, although frames show a gap"
        raise RuleError(text, station.transcript.between(held.packet, end.packet))
    return sum(answered.answer == FrameAnswer.GAP for answered in station.answers[start:])
