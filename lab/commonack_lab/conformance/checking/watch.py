"""Recording a check's datagrams, and judging a device's uplinks by the rules that need no probe."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

from commonack.errors import DatagramError, InputError
from commonack.ids import NUMBERS, ROUNDS, SAME_START, distance, format_device
from commonack.keys import DeviceCipher, DeviceKey
from commonack.net.addresses import SocketAddress
from commonack.wire.diagnosis import find_mistake
from commonack.wire.kinds import kind_of
from commonack.wire.uplink import nonce_of, open_uplink, read_question, read_uplink_header
from commonack_lab.conformance.checking.setup import CheckSettings, Received
from commonack_lab.conformance.checking.verdicts import Verdict
from commonack_lab.conformance.inspection.history import (
    BORROWERS,
    FrameTimeline,
    History,
    Sent,
    role_of,
)
from commonack_lab.conformance.inspection.layout import fields_of
from commonack_lab.conformance.inspection.rules import RULE_OF_FIELD, Finding, Rule

# The most lines in a quotation, and the fields that a line spells out.
_MOST_LINES = 8
_SHOWN = ("seq", "mask", "id", "scheme", "round", "round_low", "k", "segment", "probability")
# The most datagrams that are kept, so that a flood can't fill memory. A check has a few thousand.
_MOST_KEPT = 100_000

# A radio damages packets, and a busy machine delays them. So a fault with no known cause counts
# only if there are at least this many, and they are over this share of the uplinks.
_FEWEST_FAULTS, _TOLERATED = 3, 0.1
# A search for a mistake takes milliseconds, so a check makes only this many.
_DIAGNOSES = 64
# An uplink within this many rounds of the open one is taken to be meant for this station.
_NEAR = 16
# The most identifiers of other devices that are kept, to name if ours is never heard.
_OTHER_DEVICES = 16
# The findings of `History` that need no probe to explain them.
_CERTAIN = (Rule.UNIQUE_NONCE, Rule.SAME_PAYLOAD, Rule.RANDOM_BOOT)


class Transcript:
    """Every datagram in either direction, numbered from 1."""

    def __init__(self, start: float) -> None:
        self.count = 0
        self._start = start
        self._entries: dict[int, tuple[float, bytes]] = {}

    def add(self, datagram: bytes, time: float) -> int:
        """Record a datagram, and return its number."""
        self.count += 1
        self._entries[self.count] = time - self._start, datagram
        self._entries.pop(self.count - _MOST_KEPT, None)
        return self.count

    def quote(self, *numbers: int | None) -> list[str]:
        return [self._line(n) for n in sorted(self._entries.keys() & set(numbers)) if n]

    def between(self, first: int, last: int) -> list[str]:
        """The lines from `first` to `last`, without the middle of a long stretch."""
        numbers, half = range(first, last + 1), _MOST_LINES // 2
        return self.quote(*numbers[:half], *numbers[-half:])

    def tail(self) -> list[str]:
        return self.between(self.count - _MOST_LINES + 1, self.count)

    def _line(self, number: int) -> str:
        time, datagram = self._entries[number]
        shown = [
            f"{name} {value:#x}" if name.startswith("round") else f"{name} {value}"
            for _, name, value in fields_of(datagram)
            if name in _SHOWN
        ]
        return f"{time:.3f} s {', '.join([kind_of(datagram), *shown])}: {datagram.hex()}"


class Watch:
    """Authenticates what arrives, and keeps the evidence against the device.

    Attributes:
        key: the device's key, once its identifier is known.
        uplinks: its authentic uplinks, in order, except for those in `polls`.
        polls: its polls and confirmations, in order.
        source: where the last of either came from.
        heard: the datagrams that are from it, or may be.
        offsets: its uplinks in calm rounds, by how far their round was ahead of the open one.
        timeline: the rounds that have been closed. The station adds each.
    """

    def __init__(self, settings: CheckSettings, transcript: Transcript) -> None:
        known = settings.key.device if isinstance(settings.key, DeviceKey) else settings.device
        self.key = None if known is None else settings.key.for_device(known)
        # The identifier that the user gave, if any.
        self._known = known
        # The identifier whose uplinks count, or None while any may.
        self._device = known
        self.uplinks: list[Sent] = []
        self.polls: list[Sent] = []
        self.heard = 0
        self.other_devices: set[int] = set()
        self.offsets: dict[int, list[Sent]] = {}
        self.history = History(settings.expected.max_tx)
        self.timeline = FrameTimeline(None)
        self._settings = settings
        self._transcript = transcript
        self._failures: dict[Rule, Verdict] = {}
        # The packets of each fault that has no known cause, and the first one's description.
        self._faults: dict[Rule, tuple[str, list[int]]] = {}
        self.source: SocketAddress | None = None
        self._diagnoses = 0
        self._retransmissions = 0

    @property
    def has_found_a_mistake(self) -> bool:
        return bool(self._failures.keys() & RULE_OF_FIELD.values())

    def forget(self, *, identifier: bool) -> None:
        """Start the device's history again, since it is about to restart.

        With `identifier`, it may come back under another, as an agent with the root key does.
        """
        if identifier:
            self._device = self._known
        self.history = History(self._settings.expected.max_tx)

    def hear(self, received: Received, open_round: int, *, calm: bool) -> Sent | None:
        """Take a datagram, and return it if it is a new, authentic uplink of the device's.

        A round is `calm` unless a probe is upsetting the device's clock.
        """
        packet = self._transcript.add(received.datagram, received.time)
        try:
            device = read_uplink_header(received.datagram)[1]
        except DatagramError as error:
            if self.source in (None, received.source):
                text = f"{error.field} at byte {error.offset}: {error}"
                self._note_fault(Rule.UPLINK_FORMAT, text, packet)
            return None
        is_its_own = self._device in (None, device)
        if is_its_own and (uplink := self._open(device, received, packet)):
            self.key, self._device = self._settings.key.for_device(device), device
            self.source = received.source
            return self._follow(uplink, open_round, calm)
        if is_its_own or not self.uplinks:
            self._diagnose(device, received.datagram, packet, open_round)
        if not is_its_own and len(self.other_devices) < _OTHER_DEVICES:
            self.other_devices.add(device)
        return None

    def verdicts(self) -> Iterator[Verdict]:
        """The failures, and the passes for which there were enough uplinks."""
        yield from self._failures.values()
        for rule, (text, packets) in self._faults.items():
            if self._is_common(len(packets), self.heard):
                detail = f"{len(packets)} of {self.heard} uplinks: {text}"
                yield Verdict(rule, "fail", detail, self._transcript.quote(*packets[:3]))
        if len(self.uplinks) < _FEWEST_FAULTS:
            return
        assert self.key
        count = len(self.uplinks) + len(self.polls)
        name = f"device 0x{format_device(self.key.device)}"
        yield Verdict(Rule.UPLINK_FORMAT, "pass", f"{count} uplinks from {name} are well formed")
        yield Verdict(Rule.UPLINK_TAG, "pass", f"{count} tags are right")
        yield Verdict(Rule.UNIQUE_NONCE, "pass", f"{count} uplinks have a nonce each")
        yield Verdict(Rule.ONE_PER_ROUND, "pass", "no round has two uplinks")
        if self._retransmissions:
            detail = f"{self._retransmissions} retransmissions keep their payloads"
            yield Verdict(Rule.SAME_PAYLOAD, "pass", detail)
        yield from self._numbering()

    def timing_verdicts(self) -> Iterator[Verdict]:
        """The verdicts on timing, for a device that is not a whole round behind."""
        late = [u for offset, some in self.offsets.items() if offset < 0 for u in some]
        early = [u for offset, some in self.offsets.items() if offset > 0 for u in some]
        total = sum(map(len, self.offsets.values()))
        if total < _FEWEST_FAULTS:
            return
        # A late frame makes a healthy device early, so only a majority counts.
        if 2 * len(early) > total:
            detail = f"{len(early)} of {total} uplinks are ahead; round r's frame opens round r + 1"
            yield Verdict(Rule.UPLINK_ROUND, "fail", detail, self.context_of(early[0]))
        yield Verdict(Rule.UPLINK_ROUND, "pass", "it sends in the round that a frame opens")
        if self._is_common(len(late), total):
            detail = (
                f"{len(late)} of {total} uplinks arrive late: it sends after the round's end, or "
                f"its path is too slow for --round-ms {self._settings.round_ms}"
            )
            yield Verdict(Rule.SEND_WINDOW, "fail", detail, self.context_of(late[0]))
        detail = f"{total - len(late)} of {total} uplinks arrive before their round's end"
        yield Verdict(Rule.SEND_WINDOW, "pass", detail)

    def context_of(self, uplink: Sent) -> list[str]:
        return self._transcript.between(uplink.packet - 2, uplink.packet)

    def _is_common(self, faults: int, total: int) -> bool:
        return faults >= _FEWEST_FAULTS and faults > _TOLERATED * total

    def _open(self, device: int, received: Received, packet: int) -> Sent | None:
        datagram, cipher = received.datagram, DeviceCipher(self._settings.key.for_device(device))
        _, _, number, low = read_uplink_header(datagram)
        for round in (frame.whole_round(low) for frame in self.timeline.frames):
            with suppress(DatagramError):
                payload = open_uplink(cipher, datagram, nonce_of(number, round))
                question = read_question(datagram)
                mask, empty, role = question.mask, question.empty, role_of(question)
                message = None if empty else payload
                return Sent(
                    packet, received.time, datagram, number, round, mask, empty, message, role
                )
        return None

    def _diagnose(self, device: int, datagram: bytes, packet: int, open_round: int) -> None:
        mistake = None
        if self._diagnoses < _DIAGNOSES:
            self._diagnoses += 1
            with suppress(InputError):
                mistake = find_mistake(self._settings.key, datagram, open_round)
        is_its_own = self._device in (None, device)
        low = read_uplink_header(datagram)[3]
        if mistake and (is_its_own or mistake.field == "device"):
            self.heard += 1
            self._fail(Finding(RULE_OF_FIELD[mistake.field], mistake.text, packet - 1), packet)
        elif is_its_own and abs(distance(low, open_round, SAME_START)) <= _NEAR:
            text = "the tag is wrong, and no usual mistake explains it; is it this network's key?"
            self._note_fault(Rule.UPLINK_TAG, text, packet)
        elif is_its_own:
            text = "the round is not this station's; the device doesn't follow the frames"
            self._note_fault(Rule.UPLINK_ROUND, text, packet)

    def _note_fault(self, rule: Rule, text: str, packet: int) -> None:
        self.heard += 1
        self._faults.setdefault(rule, (text, []))[1].append(packet)

    def _fail(self, finding: Finding, packet: int) -> None:
        packets = self._transcript.quote(finding.earlier, packet)
        failure = Verdict(finding.rule, "fail", finding.detail, packets)
        self._failures.setdefault(finding.rule, failure)

    def _follow(self, uplink: Sent, open_round: int, calm: bool) -> Sent | None:
        self.heard += 1
        twin = self.history.twin_of(uplink)
        if not uplink.empty and self.history.transmissions(uplink.number):
            self._retransmissions += 1
        for finding in self.history.add(uplink):
            if finding.rule in _CERTAIN or (finding.rule == Rule.ONE_PER_ROUND and calm):
                self._fail(finding, uplink.packet)
        if twin:
            # A network's copy comes within half a round of the original.
            if (uplink.time or 0) - (twin.time or 0) > self._settings.round_ms / 2000:
                text = "it sends a second time under one number and round, which reuses a nonce"
                self._fail(Finding(Rule.UNIQUE_NONCE, text, twin.packet), uplink.packet)
            return None
        (self.polls if uplink.role in BORROWERS else self.uplinks).append(uplink)
        if calm:
            self.offsets.setdefault(distance(uplink.round, open_round, ROUNDS), []).append(uplink)
        return uplink

    def _numbering(self) -> Iterator[Verdict]:
        """Judge the usual step between numbers, since a wholly lost message leaves a hole."""
        first_by_number: dict[int, Sent] = {}
        for uplink in self.uplinks:
            first_by_number.setdefault(uplink.number, uplink)
        firsts = list(first_by_number.values())
        steps = Counter(distance(b.number, a.number, NUMBERS) for a, b in pairwise(firsts))
        if steps.total() < _FEWEST_FAULTS:
            return
        if 2 * steps[1] > steps.total():
            yield Verdict(Rule.NUMBERING, "pass", f"{len(firsts)} messages are numbered in turn")
        else:
            detail = f"the number usually goes up by {steps.most_common(1)[0][0]}, not by 1"
            packets = self._transcript.quote(*(uplink.packet for uplink in firsts[:4]))
            yield Verdict(Rule.NUMBERING, "fail", detail, packets)
