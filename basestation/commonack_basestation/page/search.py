"""The live page's search, which answers "is my node heard, and if not, why?"."""

import asyncio
from dataclasses import dataclass
from itertools import groupby, islice, pairwise
from typing import Literal

import msgspec

from commonack.errors import Drop, RunError
from commonack.files.device_column import possible_devices
from commonack.ids import format_boot, format_device, id_bits, split_number
from commonack.net.addresses import format_source
from commonack.wire.uplink import read_uplink_header
from commonack_basestation.core.station import Station
from commonack_basestation.core.values import Reject
from commonack_basestation.deny_list import DenyList
from commonack_basestation.downlinks.downlinks import Downlinks
from commonack_basestation.page.recent import Discard, Discards, Fate, HeardUplink, HeardUplinks

_SHOWN_UPLINKS = 8
_RECENT_SECONDS = 30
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
    Drop.DENIED: "is listed in --deny",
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
_SILENCE = (
    "A device sends only when it has a message, and only after it has verified a frame.",
    "Check that it is running, that its --station is this station's address, that frames reach "
    "it (--group, or a bridge or gateway), and that its key is of this network.",
)


class Note(msgspec.Struct):
    """An `unverified` note rests on a datagram that anyone could have sent."""

    text: str
    unverified: bool = False


class UplinkRow(msgspec.Struct):
    age: float
    boot: str
    seq: int
    address: str
    fate: str


class SearchResult(msgspec.Struct):
    device: str
    decimal: str
    verdict: Literal["acknowledged", "unacknowledged", "heard earlier", "not heard"]
    notes: list[Note]
    uplinks: list[UplinkRow]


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


@dataclass
class DeviceSearch:
    """Explains a device from what the core, the deny list and the page remember of it."""

    core: Station
    denied: DenyList
    heard: HeardUplinks
    discards: Discards
    _next_diagnosis: float = 0

    def answer(self, text: str) -> SearchResult:
        """Raises InputError if the text can't name a device."""
        now = asyncio.get_running_loop().time()
        devices = possible_devices(text)
        device = devices[0]
        if len(devices) > 1:
            device = next(filter(self._is_known, devices), device)
        uplinks = list(islice(self.heard.of(device), _SHOWN_UPLINKS))
        rows = [_row(uplink, now) for uplink in uplinks]
        answer = SearchResult(f"0x{format_device(device)}", str(device), "not heard", [], rows)
        dropped = self.discards.authentic.get(device)
        claimed = self.discards.unverified.get(device)
        if device in self.denied.devices:
            answer.notes = [Note("It is listed in --deny, so its uplinks are refused.")]
        elif dropped and _outweighs(dropped, uplinks):
            answer.notes = [Note(_sentence("It", dropped, now))]
        elif uplinks:
            is_answered = uplinks[0].fate in (Fate.ACKNOWLEDGED, Fate.POLL)
            answer.verdict = "acknowledged" if is_answered else "unacknowledged"
            answer.notes = [Note(_FATES[uplinks[0].fate][1])]
            if _missed_an_ack(uplinks):
                answer.notes.append(Note(_MISSED_ACK))
            if _boots_alternate(uplinks):
                answer.notes.append(Note(_SHARED))
            if dropped and dropped.time >= uplinks[-1].time:
                answer.notes.append(Note(_sentence("It also", dropped, now)))
        elif self.core.remembers(device):
            answer.verdict = "heard earlier"
            seconds = now - (self.heard.since or now)
            answer.notes = [Note(f"It has sent no uplink in the last {seconds:,.0f} seconds.")]
        elif not claimed:
            answer.notes = [Note("No uplink has come under this identifier."), *map(Note, _SILENCE)]
            if stranger := self._agent_with_a_wrong_key(now):
                text = _sentence("An agent that may be this device's", stranger, now)
                answer.notes.insert(1, Note(text, unverified=True))
        if claimed:
            self._diagnose(claimed, now)
            who = "A sender with this identifier"
            answer.notes.append(Note(_sentence(who, claimed, now), unverified=True))
        return answer

    def _is_known(self, device: int) -> bool:
        tables = self.denied.devices, self.discards.authentic, self.discards.unverified
        is_listed = self.core.remembers(device) or any(device in table for table in tables)
        return is_listed or any(self.heard.of(device))

    def _agent_with_a_wrong_key(self, now: float) -> Discard | None:
        """An agent with a root key signs its requests with a random 64-bit identifier."""
        for discard in reversed(self.discards.unverified.values()):
            is_wide = id_bits([discard.device or 0]) == 64
            if discard.is_request and is_wide and now - discard.time < _RECENT_SECONDS:
                return discard
        return None

    def _diagnose(self, discard: Discard, now: float) -> None:
        """Look for a usual mistake of firmware behind an uplink's wrong tag."""
        is_wanted = discard.reason == Drop.BAD_TAG and not (discard.is_request or discard.diagnosis)
        if is_wanted and now >= self._next_diagnosis:
            self._next_diagnosis = now + _DIAGNOSIS_PAUSE
            reject = Reject(discard.reason, "", discard.datagram, None, discard.open_round)
            discard.diagnosis = self.core.rejects.explain(reject)


def _row(uplink: HeardUplink, now: float) -> UplinkRow:
    boot, seq = split_number(uplink.number)
    fate = _FATES[uplink.fate][0]
    return UplinkRow(now - uplink.time, format_boot(boot), seq, format_source(uplink.source), fate)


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


def _sentence(who: str, discard: Discard, now: float) -> str:
    return (
        f"{who} {describe(discard)}. Discarded so far: {discard.count:,}, the last "
        f"{now - discard.time:,.0f} s ago from {format_source(discard.source)}."
    )
