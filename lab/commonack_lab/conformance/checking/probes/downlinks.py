"""Probes of downlink messages. A device shows that it has taken one by confirming its id.

Each message that must be refused has an id of its own, so one confirmation of it is proof. Loss can
only hide such a fault, and never suggests one.
"""

from collections.abc import Awaitable, Callable

from commonack.errors import Drop
from commonack.keys import DeviceCipher, Mac
from commonack.wire import control
from commonack.wire.downlink import (
    ANSWER_ROUNDS,
    MAX_ID,
    RELAY_TAG_BYTES,
    read_downlink,
    seal_downlink,
)
from commonack.wire.uplink import read_question
from commonack_lab.conformance.checking.probes.clock import reopen_a_used_round
from commonack_lab.conformance.checking.trials import ATTEMPTS, Trials
from commonack_lab.conformance.checking.verdicts import RuleError, SkipError
from commonack_lab.conformance.inspection.history import Role, Sent
from commonack_lab.conformance.inspection.rules import Rule

# A message with this payload fits the smallest MTU.
_PAYLOAD = b"check"
# A confirmation goes ahead of messages, so it is not coming after this many that listen.
_LATER_UPLINKS = 3
# How many uplinks in a row may fail to listen, as they do while an application keeps a message.
_MOST_UPLINKS = 64
# How often a message that must be refused is tried.
_TRIES = 2


async def downlink_message(trials: Trials) -> str:
    station = trials.station
    if not any(uplink.role for uplink in station.watch.uplinks + station.watch.polls):
        raise SkipError("it doesn't listen for downlink messages, which is allowed")
    await _deliver(trials, _new_id(trials))
    trials.takes_downlinks = True
    return "it takes a message, and confirms its id"


async def downlink_repeat(trials: Trials) -> str:
    _require_downlinks(trials)
    id = _new_id(trials)
    await _deliver(trials, id)
    await _deliver(trials, id, "it doesn't confirm a message again when that comes again")
    return "it confirms a message again when that comes again"


async def downlink_tag(trials: Trials) -> str:
    async def forged(uplink: Sent) -> bytes:
        # Any holder of the group key could make this, so no relay stops it.
        body = _seal(trials, uplink)[:-RELAY_TAG_BYTES]
        body = body[:-1] + bytes([body[-1] ^ 1])
        return body + Mac(trials.station.group_key)(body)[:RELAY_TAG_BYTES]

    _require_downlinks(trials)
    await _require_refused(trials, forged, "a message with a change in the last byte of its tag")
    return "it discards a forged message"


async def downlink_uplink(trials: Trials) -> str:
    async def for_another_round(uplink: Sent) -> bytes:
        return _seal(trials, uplink._replace(round=uplink.round ^ 0x1000))

    _require_downlinks(trials)
    await trials.require_reach(Drop.STALE)
    await _require_refused(
        trials, for_another_round, "a message for a round that it didn't send in"
    )
    return "it discards a message that answers none of its uplinks"


async def downlink_replay(trials: Trials) -> str:
    _require_downlinks(trials)
    await trials.require_reach(Drop.STALE)
    _, earlier = await _deliver(trials, _new_id(trials))
    for _ in range(_TRIES):
        # A device may confirm its last id again, so a copy of the last message would show nothing.
        uplink, taken = await _deliver(trials, _new_id(trials))
        if evidence := await _send_and_watch(trials, uplink, [earlier, _seal(trials, uplink)]):
            text = "it confirms a replayed message, or a second answer to one uplink"
            raise RuleError(text, evidence)
        earlier = taken
    return "it takes neither a replayed message nor a second answer to an uplink"


async def downlink_stale(trials: Trials) -> str:
    station = trials.station

    def barring(probability: float) -> list[bytes]:
        announcement = control.Announcement(station.round, probability)
        datagram = control.seal_announcement(Mac(station.group_key), announcement)
        return [datagram] if trials.obeys_barring else []

    async def held_back(uplink: Sent) -> bytes:
        # Silence it if possible, so that the uplink is still one of its last two.
        for _ in range(ANSWER_ROUNDS):
            await station.play(*barring(control.PROBABILITY_STEP))
        await station.play(*barring(1))
        return _seal(trials, uplink)

    _require_downlinks(trials)
    await trials.require_reach(Drop.STALE)
    rounds = ANSWER_ROUNDS + 1
    await _require_refused(trials, held_back, f"a message that was held back for {rounds} rounds")
    return f"it discards a message that was held back for {rounds} rounds"


async def stall_a_confirmation(trials: Trials) -> None:
    """Tempt the device to reuse a nonce for a confirmation, which the watch would see."""
    if trials.takes_downlinks:
        await _deliver(trials, _new_id(trials))
        await reopen_a_used_round(trials, trials.station.watch.polls)


def _require_downlinks(trials: Trials) -> None:
    if not trials.takes_downlinks:
        raise SkipError("it was not seen to take downlink messages")


def _new_id(trials: Trials) -> int:
    return trials.station.rng.randint(1, MAX_ID)


def _seal(trials: Trials, uplink: Sent, id: int | None = None) -> bytes:
    """An authentic answer to the uplink. By default it has a new id."""
    key = trials.station.key
    return seal_downlink(
        ccm=DeviceCipher(key).downlink_ccm(),
        group=Mac(key.group),
        device=key.device,
        number=uplink.number,
        round=uplink.round,
        id=id or _new_id(trials),
        payload=_PAYLOAD,
    )


async def _listening_uplink(trials: Trials) -> Sent:
    """Wait for an uplink in the open round that listens. It has a message, so nothing is owed."""
    for _ in range(_MOST_UPLINKS):
        uplink = await trials.message()
        if uplink.role is Role.LISTENING:
            return uplink
        await trials.station.play()
    raise SkipError(f"none of its last {_MOST_UPLINKS} uplinks listens")


async def _send_and_watch(trials: Trials, uplink: Sent, messages: list[bytes]) -> list[str]:
    """End the round with a notice and these messages, and wait for a confirmation of any of them.

    Returns the packets from `uplink` to that confirmation, or none if the device goes on without.
    """
    station, watch = trials.station, trials.station.watch
    ids = {read_downlink(None, message).id for message in messages}
    await station.play(with_notice=True)
    first_poll, first_uplink = len(watch.polls), len(watch.uplinks)
    station.send_messages(messages)

    def confirmation() -> Sent | None:
        polls = watch.polls[first_poll:]
        return next((poll for poll in polls if read_question(poll.datagram).confirms in ids), None)

    def last_to_wait_for() -> Sent | None:
        later = watch.uplinks[first_uplink:]
        listening = sum(one.role is Role.LISTENING for one in later)
        return later[-1] if listening >= _LATER_UPLINKS or len(later) >= _MOST_UPLINKS else None

    await trials.expect(lambda: confirmation() or last_to_wait_for())
    found = confirmation()
    return station.transcript.between(uplink.packet, found.packet) if found else []


async def _deliver(trials: Trials, id: int, failure: str | None = None) -> tuple[Sent, bytes]:
    """Send a message until it is confirmed. Returns the uplink that it answered, and the message.

    Raises RuleError if it never is, with the text `failure` or else for `downlink-message`.
    """
    station = trials.station
    # A try needs an uplink, a message and perhaps a path check to get through.
    for _ in range(2 * ATTEMPTS):
        uplink = await _listening_uplink(trials)
        message = _seal(trials, uplink, id)
        if await _send_and_watch(trials, uplink, [message]):
            return uplink, message
    packets = station.transcript.between(uplink.packet, station.transcript.count)
    if failure:
        raise RuleError(failure, packets)
    text = (
        "it listens, but confirms no message. Check its downlink key and nonce against the worked "
        f"examples, and that its application keeps the payload {_PAYLOAD.decode()!r}"
    )
    if not station.link.has_return_path():
        text = "it listens, but neither it nor a relay answers a path challenge"
    raise RuleError(text, packets, rule=Rule.DOWNLINK_MESSAGE)


async def _require_refused(
    trials: Trials, answer: Callable[[Sent], Awaitable[bytes]], what: str
) -> None:
    """Raise RuleError if the device confirms what `answer` makes for a listening uplink."""
    for _ in range(_TRIES):
        uplink = await _listening_uplink(trials)
        if evidence := await _send_and_watch(trials, uplink, [await answer(uplink)]):
            raise RuleError(f"it confirms {what}", evidence)
    # A device that has stopped taking messages refuses anything.
    await _deliver(trials, _new_id(trials))
