"""The first probes: whether the device sends valid uplinks, and takes any ACK at all."""

from commonack.ids import ROUNDS, format_device
from commonack_lab.conformance.checking.frames import KEYED, LISTS, Dialect, FrameShape, dialects
from commonack_lab.conformance.checking.probes.acks import list_frames
from commonack_lab.conformance.checking.trials import Reply, Trials
from commonack_lab.conformance.checking.verdicts import RuleError, SilenceError
from commonack_lab.conformance.inspection.rules import Rule

# Probing starts once _IN_STEP of the first _MOST_HEARD uplinks were for the open round.
_IN_STEP, _MOST_HEARD = 4, 24
# The rounds in which a wrong group key is tried, and the uplinks that tell a late device apart.
_WRONG_KEY_ROUNDS, _PARITY_UPLINKS = 20, 8


async def first_uplinks(trials: Trials) -> bool:
    """Whether the device sends valid uplinks in the open round. If not, the watch says why.

    Raises RuleError if there are no uplinks, or if they are a round behind.
    """
    station, watch = trials.station, trials.station.watch
    if not await station.until(lambda: watch.heard or None):
        await _explain_silence(trials)

    def is_in_step() -> bool | None:
        if len(watch.offsets.get(0, ())) >= _IN_STEP:
            return True
        return False if watch.has_found_a_mistake or watch.heard >= _MOST_HEARD else None

    in_step = await station.until(is_in_step)
    if not in_step and len(watch.offsets.get(-1, ())) >= _IN_STEP:
        await _tell_behind_from_late(trials)
    if in_step is None and not any(verdict.verdict == "fail" for verdict in watch.verdicts()):
        text = f"it has sent {watch.heard} uplinks and no more: it has stopped listening, or hung"
        raise SilenceError(text, station.transcript.tail())
    return bool(in_step)


async def _explain_silence(trials: Trials) -> None:
    """Raise RuleError for a device that has sent nothing."""
    station, watch = trials.station, trials.station.watch
    tried = {"uplink_key": watch.key.uplink, "token_key": watch.key.token} if watch.key else {}
    for name, key in tried.items():
        station.group_key = key
        station.searching, station.shape = False, FrameShape(KEYED[0])
        if await station.until(lambda: watch.heard or None, _WRONG_KEY_ROUNDS):
            text = f"its keys are swapped: it checks frames with {name}, not group_key"
            raise RuleError(text, station.transcript.tail(), rule=Rule.FRAME_TAG, fatal=True)
    text = "no uplink has come. Check the device's key and addresses, and any bridge's messages"
    if others := [f"0x{format_device(device)}" for device in sorted(watch.other_devices)]:
        text = f"no uplink has come under the expected identifier, only from {', '.join(others)}"
    raise SilenceError(text, [])


async def _tell_behind_from_late(trials: Trials) -> None:
    """Raise RuleError if the device sends in the round that a frame closes, not the one it opens.

    Its uplinks look just like late ones, until frames skip every other round number. A device that
    is late then uses the skipped numbers, and one that is behind the frames' own.
    """
    station, uplinks = trials.station, trials.station.watch.uplinks
    closed: set[int] = set()
    with station.disturbing():
        start = len(uplinks) + 2
        while len(uplinks) < start + _PARITY_UPLINKS and len(closed) < station.patience:
            closed.add(station.round)
            await station.play()
            station.round = (station.round + 1) % ROUNDS
    behind = [uplink for uplink in uplinks[start:] if uplink.round in closed]
    if len(behind) >= _PARITY_UPLINKS - 1:
        text = "its round is one behind: after the frame of round r it must send in round r + 1"
        packets = station.watch.context_of(behind[0])
        raise RuleError(text, packets, rule=Rule.UPLINK_ROUND, fatal=True)


async def find_scheme(trials: Trials) -> None:
    """Choose a scheme whose ACKs the device takes. Raises RuleError if it ought to take more."""
    station = trials.station
    for scheme in KEYED:
        if await trials.takes(trials.ack(FrameShape(scheme)), attempts=2):
            return _use(trials, scheme)
    evidence = trials.evidence
    for scheme in KEYED:
        if await trials.follows(scheme):
            _use(trials, scheme)
            if await trials.takes(trials.ack()):
                return None
            raise await _explain_ignored_acks(trials, scheme)
    if listed := await _list_taken(trials):
        return _use(trials, listed)
    if any([await trials.follows(scheme) for scheme in LISTS]):
        text = "it sends again although acknowledged: it follows lists, and takes no ACK in them"
        raise RuleError(text, evidence, rule=Rule.ACKNOWLEDGMENT, fatal=True)
    raise SilenceError(
        "it has stopped listening: it sends by its own clock, takes no ACK, and follows no restart",
        evidence + station.transcript.tail()[-2:],
    )


def _use(trials: Trials, scheme: str) -> None:
    trials.station.shape, trials.station.searching = FrameShape(scheme), False


async def _list_taken(trials: Trials) -> str | None:
    for scheme in LISTS:
        async with list_frames(trials, scheme):
            if await trials.takes(trials.ack(), attempts=3):
                return scheme
    return None


async def _explain_ignored_acks(trials: Trials, scheme: str) -> RuleError:
    """The failure of a device that follows a keyed scheme's frames, but takes no ACK in them."""
    station, evidence = trials.station, trials.evidence

    def reply_in(dialect: Dialect) -> Reply:
        return lambda uplink: [dialect.draft(uplink, scheme, station.round_ms)]

    for dialect in dialects(station.key):
        if await trials.takes(reply_in(dialect), attempts=2):
            return RuleError(dialect.text, evidence, rule=dialect.rule, fatal=True)
    if listed := await _list_taken(trials):
        text = (
            f"it takes an ACK in {listed} but none in {scheme}: it has the wrong token key, or a "
            "fault in the token, the bit stream or the scheme; see the worked examples"
        )
        return RuleError(text, evidence, rule=Rule.TOKEN, fatal=True)
    text = (
        f"it sends again although acknowledged. It follows {scheme} frames, so either it ignores "
        "their answer, or its token key, token or bit stream is wrong in no usual way"
    )
    return RuleError(text, evidence, rule=Rule.ACKNOWLEDGMENT, fatal=True)
