"""The live page's search, which answers "is my node heard, and if not, why?".

What is known of a device is a few dated facts: its uplinks, and its latest discarded datagrams. A
fact counts as the present only until a later uplink is heard, or until the device has been quiet
for longer than is usual for it.
"""

import asyncio
import re
import statistics
from collections.abc import Callable
from itertools import groupby, islice, pairwise
from typing import Literal

import msgspec

from commonack.errors import Drop, RunError
from commonack.files.device_column import possible_devices
from commonack.ids import format_boot, format_device, id_bits, split_number
from commonack.net.addresses import format_source
from commonack.wire.reception import Reception
from commonack.wire.uplink import read_uplink_header
from commonack_basestation.core.station import Station
from commonack_basestation.core.values import Reject
from commonack_basestation.deny_list import DenyList
from commonack_basestation.downlinks.downlinks import Downlinks
from commonack_basestation.page.recent import Discard, Discards, Fate, HeardUplink, HeardUplinks

_SHOWN_UPLINKS = 8
# A fact is recent for this many seconds, or rounds, or usual pauses of its device.
_RECENT_SECONDS, _RECENT_ROUNDS, _RECENT_PAUSES = 12, 3, 3
# A diagnosis takes milliseconds from the rounds, so the next one waits this long.
_DIAGNOSIS_PAUSE = 0.25
# How long a search waits for the store, to read a device's downlink messages.
_QUEUE_SECONDS = 1

# Each fate's name in the table, and what to say if it is that of the device's last uplink.
_FATES = {
    Fate.ACKNOWLEDGED: ("acknowledged", "Its last uplink was decoded, and the frame answered it."),
    Fate.ERASED: ("erased", "Its last uplink arrived, but the model in --uplink erased it."),
    Fate.REFUSED: (
        "not stored",
        "The store, the output or the broker had no room for its last uplink, so that was not "
        "acknowledged. The station's health gives the cause.",
    ),
    Fate.CHANGED: (
        "changed copy",
        "It sent another payload under an earlier message's number, which is not acknowledged. "
        "Its firmware must draw a new random boot at each start.",
    ),
    Fate.LEFT_OUT: (
        "left out",
        "Its last uplink was decoded, but the frame had no room for its ACK. Raise --ack-bits, or "
        "use --barring.",
    ),
    Fate.GAP: (
        "gap",
        "It asked about a message that the station lacks, and was told to send that again.",
    ),
    Fate.POLL: ("poll", "Its last uplink asked for a downlink message, or confirmed one."),
}
# What the sender of a discarded datagram has done. `problem` serves for the other reasons.
_DISCARDS = {
    Drop.DENIED: "has been refused, since --deny listed it",
    Drop.LATE: "has sent an uplink that came after its round had closed: --round-ms is too short "
    "for its path, or its firmware sends late",
    Drop.BAD_TAG: "has sent a datagram with a wrong tag, most likely under a wrong key",
    Drop.STALE: "has sent an uplink for another round: it has not yet noticed a restart, it "
    "follows another station, or that is a replay",
}
_WRONG_KEY = (
    "has asked for frames under a wrong key, so it can't verify any and sends no uplink. Give "
    "it keys from this station's --key-file"
)
_MISSED_ACK = (
    "It sent a message again after that had been acknowledged, so it missed a frame. If that is "
    "frequent, its downlink is weak. Under --repair, such uplinks may only be confirmations."
)
_SHARED = (
    "It sends under two boots in turn, most likely because two running devices have this "
    "identifier. Give each its own."
)
_NAME = "a name from a traffic file"
_SILENCE = (
    "A device sends only when it has a message, and only after it has verified a frame.",
    "Check that it is running, that its --station is this station's address, that frames reach "
    "it (--group, or a bridge or gateway), and that its key is of this network.",
)


class Note(msgspec.Struct):
    """An `unverified` note rests on a datagram that anyone could have sent.

    `age` is that datagram's, in seconds. A `past` note tells of a cause that may be gone.
    """

    text: str
    unverified: bool = False
    age: float | None = None
    past: bool = False


class UplinkRow(msgspec.Struct):
    age: float
    boot: str
    seq: int
    address: str
    fate: str
    best_reception: Reception | None


class SearchResult(msgspec.Struct):
    """The answer about one device.

    Attributes:
        reading: how the text that was typed gave this device.
        quiet_for: the seconds since its last uplink. If none is known, the seconds for which the
            page would know of one.
        since_start: whether `quiet_for` goes back to the station's start.
    """

    device: str
    decimal: str
    verdict: Literal["acknowledged", "unacknowledged", "heard earlier", "not heard"]
    notes: list[Note]
    uplinks: list[UplinkRow]
    reading: str
    quiet_for: float
    since_start: bool


def describe(discard: Discard) -> str:
    """What its sender has done, as the rest of a sentence."""
    if discard.is_request and discard.reason == Drop.BAD_TAG:
        return _WRONG_KEY
    other = f"has sent a datagram that was dropped: {discard.problem}"
    return discard.diagnosis or _DISCARDS.get(discard.reason, other)


async def downlink_notes(downlinks: Downlinks, device: int) -> list[Note]:
    """What waits to be sent to a device, and why. It shows no payload."""
    try:
        waiting = await asyncio.wait_for(downlinks.messages(device), _QUEUE_SECONDS)
    except (RunError, TimeoutError):
        return [Note("The store doesn't answer, so its downlink messages are unknown.")]
    if not waiting:
        return []
    oldest = waiting[0]
    return [
        Note(
            f"Downlink messages waiting for it: {len(waiting):,}. The oldest is {oldest.id}, "
            f"and {oldest.explanation}."
        )
    ]


class DeviceSearch:
    """Explains a device from what the core, the deny list and the page remember of it."""

    def __init__(
        self,
        core: Station,
        denied: DenyList,
        heard: HeardUplinks,
        discards: Discards,
        clock: Callable[[], float],
    ) -> None:
        self._core, self._denied, self._heard, self._discards = core, denied, heard, discards
        self._clock = clock
        self._started = self._next_diagnosis = clock()

    def answer(self, text: str) -> SearchResult:
        """Raises InputError if the text can't name a device."""
        now = self._clock()
        devices = possible_devices(text)
        device = next(filter(self._is_known, devices), devices[0])
        uplinks = list(islice(self._heard.of(device), _SHOWN_UPLINKS))
        since = uplinks[0].time if uplinks else self._heard.forgotten_until
        answer = SearchResult(
            device=f"0x{format_device(device)}",
            decimal=str(device),
            verdict="not heard",
            notes=[],
            uplinks=[_row(uplink, now) for uplink in uplinks],
            reading=_reading(text.strip(), device, devices),
            quiet_for=now - (self._started if since is None else since),
            since_start=since is None,
        )
        recent = max(_RECENT_SECONDS, _RECENT_ROUNDS * self._core.period, _long_pause(uplinks))
        causes = self._causes(device, uplinks, now, now - recent)
        present = [note for note in causes if not note.past]
        dropped = self._discards.authentic.get(device)
        is_dropped = any(not note.unverified for note in present)
        if device in self._denied.devices:
            answer.notes = [Note("It is listed in --deny, so its uplinks are refused.")]
            return answer
        if dropped and is_dropped and _outweighs(dropped, uplinks):
            answer.verdict = "not heard"
        elif uplinks and answer.quiet_for <= recent:
            is_answered = uplinks[0].fate in (Fate.ACKNOWLEDGED, Fate.POLL)
            answer.verdict = "acknowledged" if is_answered else "unacknowledged"
            answer.notes = _notes_on(uplinks)
        else:
            if uplinks or self._core.remembers(device):
                answer.verdict = "heard earlier"
            if not present:
                answer.notes = [*self._agent_with_a_wrong_key(now), *map(Note, _SILENCE)]
        answer.notes += causes
        return answer

    def _causes(
        self, device: int, uplinks: list[HeardUplink], now: float, recent_from: float
    ) -> list[Note]:
        """A note on each of the device's discards that still matters, the latest first."""
        notes = []
        present_from = max(recent_from, uplinks[0].time) if uplinks else recent_from
        dropped = self._discards.authentic.get(device)
        if dropped and dropped.reason == Drop.DENIED:
            # The list itself says whether this cause is still there.
            if not uplinks or uplinks[0].time < dropped.time:
                notes.append(_note("It", dropped, now, past=True))
        elif dropped and (not uplinks or uplinks[-1].time <= dropped.time):
            # A drop among the uplinks that are shown may be a fault that comes and goes.
            notes.append(_note("It", dropped, now, past=dropped.time < present_from))
        claimed = self._discards.unverified.get(device)
        if claimed and (not uplinks or uplinks[0].time <= claimed.time):
            self._diagnose(claimed, now)
            who = "A sender with this identifier"
            notes.append(_note(who, claimed, now, claimed.time < present_from, unverified=True))
        return sorted(notes, key=lambda note: note.age or 0)

    def _is_known(self, device: int) -> bool:
        tables = self._denied.devices, self._discards.authentic, self._discards.unverified
        is_listed = self._core.remembers(device) or any(device in table for table in tables)
        return is_listed or any(self._heard.of(device))

    def _agent_with_a_wrong_key(self, now: float) -> list[Note]:
        """An agent with a root key signs its requests with a random 64-bit identifier."""
        for discard in reversed(self._discards.unverified.values()):
            is_wide = id_bits([discard.device or 0]) == 64
            if discard.is_request and is_wide and now - discard.time < _RECENT_SECONDS:
                who = "An agent that may be this device's"
                return [_note(who, discard, now, past=False, unverified=True)]
        return []

    def _diagnose(self, discard: Discard, now: float) -> None:
        """Look for a usual mistake of firmware behind an uplink's wrong tag."""
        is_wanted = discard.reason == Drop.BAD_TAG and not (discard.is_request or discard.diagnosis)
        if is_wanted and now >= self._next_diagnosis:
            self._next_diagnosis = now + _DIAGNOSIS_PAUSE
            reject = Reject(discard.reason, "", discard.datagram, None, discard.open_round)
            discard.diagnosis = self._core.rejects.explain(reject)


def _reading(text: str, device: int, devices: list[int]) -> str:
    """How the text was read as this one of the `devices` that it may stand for."""
    digits = re.sub(r"^eui-|^0x|[ :-]", "", text.lower())
    not_hex = re.sub("[0-9a-f]", "", digits)

    def way(one: int) -> str:
        if re.fullmatch(rf"\+?0*{one}(\.0)?", text):
            return "a decimal number"
        return "hexadecimal" if not not_hex and int(digits or "0", 16) == one else _NAME

    reading = f'"{text}" was read as {way(device)}'
    if way(device) == _NAME and len(digits) >= 8 and len(not_hex) <= 2 and not_hex.isalpha():
        reading += f', since the letter "{not_hex[0].upper()}" is no hex digit'
    others = (f" As {way(one)} it is 0x{format_device(one)}." for one in devices if one != device)
    return f"{reading}.{''.join(others)}"


def _long_pause(uplinks: list[HeardUplink]) -> float:
    """A pause that would be long for a device, going by those between its latest messages."""
    pauses = [a.time - b.time for a, b in pairwise(uplinks) if a.number != b.number]
    return _RECENT_PAUSES * statistics.median(pauses or [0])


def _notes_on(uplinks: list[HeardUplink]) -> list[Note]:
    notes = [Note(_FATES[uplinks[0].fate][1])]
    if _missed_an_ack(uplinks):
        notes.append(Note(_MISSED_ACK))
    if _boots_alternate(uplinks):
        notes.append(Note(_SHARED))
    return notes


def _row(uplink: HeardUplink, now: float) -> UplinkRow:
    boot, seq = split_number(uplink.number)
    fate, source = _FATES[uplink.fate][0], format_source(uplink.source)
    return UplinkRow(now - uplink.time, format_boot(boot), seq, source, fate, uplink.best_reception)


def _outweighs(dropped: Discard, uplinks: list[HeardUplink]) -> bool:
    """Whether an authentic datagram that was dropped is the latest news of its device.

    Anyone can replay a request, or an uplink that was heard, so those never are.
    """
    if not uplinks:
        return True
    if dropped.is_request or dropped.time <= uplinks[0].time:
        return False
    number = read_uplink_header(dropped.datagram)[2]
    return all(uplink.number != number for uplink in uplinks)


def _missed_an_ack(uplinks: list[HeardUplink]) -> bool:
    return any(
        later.number == earlier.number and earlier.fate == Fate.ACKNOWLEDGED
        for later, earlier in pairwise(uplinks)
    )


def _boots_alternate(uplinks: list[HeardUplink]) -> bool:
    """Whether a boot comes back after another."""
    boots = [boot for boot, _ in groupby(split_number(uplink.number)[0] for uplink in uplinks)]
    return len(boots) > len(set(boots))


def _note(who: str, discard: Discard, now: float, past: bool, unverified: bool = False) -> Note:
    text = (
        f"{who} {describe(discard)}. Discarded so far: {discard.count:,}, the last from "
        f"{format_source(discard.source)}."
    )
    return Note(text, unverified, now - discard.time, past)
