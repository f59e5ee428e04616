"""Validating datagrams with the stations' and devices' own parsers, and judging each device."""

from collections import Counter, OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from commonack.errors import DatagramError, Drop
from commonack.ids import ROUNDS, distance, format_device, format_message
from commonack.incidents import CHANGED_COPIES
from commonack.keys import DeviceCipher, DeviceKey, Mac, RootKey
from commonack.plugins import plugins_for
from commonack.schemes import decode_payload, is_keyed
from commonack.schemes.plugin import PLUGIN_CODE
from commonack.wire import UPLINK, control, downlink, read_flags, uplink
from commonack.wire.diagnosis import find_mistake
from commonack.wire.frame import TAG_SIZES, open_frame, read_frame, segment_of
from commonack.wire.kinds import Kind, kind_of
from commonack.wire.reception import read_report
from commonack_lab.conformance.inspection.history import (
    BORROWERS,
    FrameTimeline,
    History,
    LastFrame,
    Role,
    Sent,
    role_of,
)
from commonack_lab.conformance.inspection.layout import DatagramField, fields_of
from commonack_lab.conformance.inspection.rules import RULE_OF_FIELD, Finding, Rule

# The most devices that are followed at once, and that are reported.
_FOLLOWED, _REPORTED = 100_000, 20
# A weak downlink loses ACKs too. A device is reported for ignoring them only if it has had this
# many, and has sent again after over this share of them. At L = 3, a deaf device's share is 2/3.
_FEWEST_ACKS, _IGNORED_SHARE = 8, 0.6
_DEAF = (
    "it sent again after {} of its {} ACKs. It has the wrong token key or bit stream, has stopped "
    "listening, or loses most frames; `commonack check` tells which"
)

# How many rounds of uplinks are remembered, so that later frames can be tested against them.
_REMEMBERED = 32
# A search for the mistake behind a wrong tag is slow, so these are the most for one device, and
# for the whole input.
_DIAGNOSES_EACH, _DIAGNOSES = 8, 1000
_TAG_RULES = set(RULE_OF_FIELD.values())
_UNEXPLAINED = Finding(
    Rule.UPLINK_TAG, "no usual mistake explains its tag; is the key the right one?"
)
# The broken rules for which a station discards an uplink, with its reason and the field at fault.
_DISCARDS = {
    Rule.UNIQUE_NONCE: (Drop.REUSED_NONCE.value, "seq"),
    Rule.SAME_PAYLOAD: (CHANGED_COPIES, "seq"),
    Rule.SEND_WINDOW: (Drop.LATE.value, "round_low"),
    Rule.UPLINK_ROUND: (Drop.STALE.value, "round_low"),
}


@dataclass
class _FollowedDevice:
    """One device's history, how often it has broken each rule, and the first finding for each."""

    history: History
    source: str | None = None
    uplinks: int = 0
    counts: Counter[Rule] = field(default_factory=Counter)
    firsts: dict[Rule, tuple[int | None, Finding]] = field(default_factory=dict)

    def note(self, finding: Finding, packet: int | None) -> None:
        self.counts[finding.rule] += 1
        self.firsts.setdefault(finding.rule, (packet, finding))

    def problems(self) -> Iterator[str]:
        for rule, (packet, finding) in self.firsts.items():
            count, acks = self.counts[rule], self.history.acks
            if rule != Rule.ACKNOWLEDGMENT:
                share = f"in {count} of {self.uplinks} uplinks, first in packet {packet}"
                yield f"{rule}, {share}: {finding.detail}"
            elif acks >= _FEWEST_ACKS and count > _IGNORED_SHARE * acks:
                yield f"{rule}: {_DEAF.format(count, acks)}"


class FollowedDevices:
    """The devices that have been heard. The one heard longest ago is forgotten first."""

    def __init__(self, max_tx: int) -> None:
        self._max_tx = max_tx
        self._followed: OrderedDict[int, _FollowedDevice] = OrderedDict()

    def __getitem__(self, device: int) -> _FollowedDevice:
        if device not in self._followed:
            self._followed[device] = _FollowedDevice(History(self._max_tx))
            if len(self._followed) > _FOLLOWED:
                self._followed.popitem(last=False)
        self._followed.move_to_end(device)
        return self._followed[device]

    def report(self) -> Iterator[str]:
        """A line for each problem of the devices that have the most findings."""
        troubled = [(id, one) for id, one in self._followed.items() if any(one.problems())]
        troubled.sort(key=lambda item: (-item[1].counts.total(), item[0]))
        for device, one in troubled[:_REPORTED]:
            name = f"device 0x{format_device(device)}" + (f" at {one.source}" if one.source else "")
            yield from (f"{name}: {problem}" for problem in one.problems())
        if len(troubled) > _REPORTED:
            yield f"{len(troubled) - _REPORTED} more devices have findings"


class Fault(msgspec.Struct):
    reason: str
    field: str | None
    offset: int | None
    message: str


class Inspection(msgspec.Struct, kw_only=True):
    """The findings for one datagram. The fields are the keys of `--json`.

    `unverified` says why the datagram's tag was not checked.
    """

    packet: int | None = None
    kind: str
    size: int
    fields: list[DatagramField]
    fault: Fault | None = None
    verified: bool = False
    unverified: str | None = None
    # The payload of an uplink or of a downlink message, once it is decrypted.
    data: bytes | None = None
    # For an uplink that listens: whether it does no more than that, polls, or confirms.
    role: Role | None = None
    # For a downlink message: the name of the uplink that it answers, once it is decrypted.
    answers: str | None = None
    # For a frame: its ε_fp, and the messages whose token or gap token it acknowledges. Only
    # verified uplinks that came before the frame are tested.
    false_positive_rate: float | None = None
    acknowledged: list[str] = []
    gaps: list[str] = []
    # For a frame: the polls and confirmations that it answers, and the uplinks with a notice in it.
    polls: list[str] = []
    confirmations: list[str] = []
    notices: list[str] = []
    # For an uplink: the rules that its device seems to have broken, and how.
    findings: list[Finding] = []
    # In a capture: when it was captured, in seconds since 1970, and its sender's address.
    time: float | None = None
    source: str | None = None


class _VerifiedUplink(NamedTuple):
    cipher: DeviceCipher
    role: Role | None


class Inspector:
    """Parses and verifies datagrams, and follows each device through those that have a `packet`.

    Datagrams must be given in the order that they were sent. An uplink's tag depends on the full
    round number, but it carries only the low 16 bits. The inspector takes the matching round
    nearest to the last frame's or, before any frame, to `round`. `max_tx` is the devices' L.
    """

    def __init__(self, key: RootKey | DeviceKey | None, round: int | None, max_tx: int = 5) -> None:
        self.key = key
        self._group = Mac(key.group) if key else None
        self.devices = FollowedDevices(max_tx)
        self._timeline = FrameTimeline(round)
        # Each recent round's verified uplinks, by device and number.
        self._uplinks: OrderedDict[int, dict[tuple[int, int], _VerifiedUplink]] = OrderedDict()
        self._diagnosed: Counter[int] = Counter()

    def inspect(
        self,
        datagram: bytes,
        packet: int | None = None,
        time: float | None = None,
        source: str | None = None,
    ) -> Inspection:
        """`packet` is the datagram's place in a capture or a file, and `source` its sender."""
        kind = kind_of(datagram)
        if kind is Kind.RELAY_QUERY:
            # It passes between `check` and a relay, and is no datagram of the protocol.
            kind = Kind.UNKNOWN
        result = Inspection(
            packet=packet,
            time=time,
            source=source,
            kind=kind.value,
            size=len(datagram),
            fields=fields_of(datagram),
        )
        try:
            match kind:
                case Kind.UNKNOWN:
                    # Called only for its error, which says why the datagram is not ours.
                    read_flags(datagram, UPLINK)
                case Kind.UPLINK:
                    self._uplink(datagram, result)
                case Kind.FRAME:
                    self._frame(datagram, result)
                case Kind.DOWNLINK_MESSAGE:
                    self._downlink_message(datagram, result)
                case Kind.ANNOUNCEMENT:
                    control.open_announcement(self._group, datagram)
                    self._note_group_tag(result)
                case Kind.REPORT:
                    read_report(datagram)
                case Kind.REQUEST:
                    device, cookie = control.read_request(datagram)
                    if cipher := self._cipher(device, result):
                        control.check_request(cipher, datagram, cookie)
                        result.verified = True
        except DatagramError as error:
            result.fault = Fault(error.reason, error.field, error.offset, str(error))
        return result

    def _note_group_tag(self, result: Inspection) -> None:
        """Note that a frame's or an announcement's tag was right, or had no key to check it."""
        result.verified = self._group is not None
        result.unverified = None if result.verified else "give --key-file"

    def _cipher(self, device: int, result: Inspection) -> DeviceCipher | None:
        key = self.key
        if key is None or (isinstance(key, DeviceKey) and key.device != device):
            result.unverified = "give --key-file" if key is None else "the key is another device's"
            return None
        return DeviceCipher(key.for_device(device))

    def _uplink(self, datagram: bytes, result: Inspection) -> None:
        _, device, number, low = uplink.read_uplink_header(datagram)
        question = uplink.read_question(datagram)
        result.role = role_of(question)
        cipher = self._cipher(device, result)
        if not self._timeline.frames:
            unknown = "its whole round is unknown; give --round, or a frame before it"
            result.unverified = result.unverified or unknown
            return
        followed, last = self.devices[device], self._timeline.frames[0]
        followed.source = result.source
        followed.uplinks += 1
        if cipher:
            last, payload = self._open(cipher, datagram, result)
            result.verified = True
            result.data = None if question.empty else payload
            verified = self._uplinks.setdefault(last.whole_round(low), {})
            verified[device, number] = _VerifiedUplink(cipher, result.role)
            if len(self._uplinks) > _REMEMBERED:
                self._uplinks.popitem(last=False)
        round = last.whole_round(low)
        # Without its tag, an uplink that is far from the frames may be for another station.
        if result.packet and (cipher or abs(distance(round, last.round, ROUNDS)) < _REMEMBERED):
            sent = Sent(
                result.packet,
                result.time,
                datagram,
                number,
                round,
                question.mask,
                question.empty,
                result.data,
                result.role,
            )
            result.findings = followed.history.add(sent)
            if mistimed := last.judge(sent):
                result.findings.append(mistimed)
            for finding in result.findings:
                followed.note(finding, result.packet)
                result.fault = result.fault or _fault_of(finding, result.fields)

    def _open(
        self, cipher: DeviceCipher, datagram: bytes, result: Inspection
    ) -> tuple[LastFrame, bytes]:
        """The last frame of the station that an uplink is for, and the uplink's payload.

        If its tag is wrong for every station, this looks for the cause, and raises DatagramError.
        """
        _, device, number, low = uplink.read_uplink_header(datagram)
        for last in self._timeline.frames:
            try:
                nonce = uplink.nonce_of(number, last.whole_round(low))
                return last, uplink.open_uplink(cipher, datagram, nonce)
            except DatagramError as error:
                failure = error
        if self._diagnosed[device] < _DIAGNOSES_EACH and self._diagnosed.total() < _DIAGNOSES:
            assert self.key
            self._diagnosed[device] += 1
            open_round = self._timeline.frames[0].open_round(result.time)
            if mistake := find_mistake(self.key, datagram, open_round):
                result.findings = [Finding(RULE_OF_FIELD[mistake.field], mistake.text)]
        if result.packet:
            followed = self.devices[device]
            known = [first for rule, (_, first) in followed.firsts.items() if rule in _TAG_RULES]
            # Without a diagnosis of its own, it is blamed on the device's known mistake, if any.
            causes = result.findings or known or [_UNEXPLAINED]
            followed.note(causes[0], result.packet)
        raise failure

    def _downlink_message(self, datagram: bytes, result: Inspection) -> None:
        sealed = downlink.read_downlink(self._group, datagram)
        cipher = self._cipher(sealed.device, result)
        if cipher is None:
            return
        # Its nonce holds the number of the uplink that it answers, which its header lacks.
        candidates = [
            (number, round)
            for round, verified in self._uplinks.items()
            if round % uplink.SHORT_ROUNDS == sealed.short_round
            for device, number in verified
            if device == sealed.device
        ]
        if not candidates:
            result.unverified = "give the uplink that it answers before it"
            return
        for number, round in candidates:
            try:
                result.data = downlink.open_downlink(cipher.downlink_ccm(), sealed, number, round)
            except DatagramError as error:
                failure = error
            else:
                result.verified, result.answers = True, format_message(sealed.device, number)
                return
        raise failure

    def _frame(self, datagram: bytes, result: Inspection) -> None:
        header, payload = read_frame(datagram)
        ack = decode_payload(
            header, payload, plugins_for(payload) if header.scheme == PLUGIN_CODE else ()
        )
        result.false_positive_rate = ack.false_positive_rate
        if self._group:
            open_frame(self._group, datagram, min(TAG_SIZES))
        self._note_group_tag(result)
        period = header.round_ms / 1000
        self._timeline.add(LastFrame(header.round, result.packet, result.time, period))
        keyed = is_keyed(ack.scheme)
        for (device, number), (cipher, role) in self._uplinks.get(header.round, {}).items():
            if segment_of(device, header.round, header.segments) == header.segment:
                nonce = uplink.nonce_of(number, header.round)
                hit = (cipher.token(nonce) if keyed else device) in ack
                gap = not hit and keyed and cipher.gap_token(nonce) in ack
                name = format_message(device, number)
                if hit or gap:
                    _names_for(result, role, hit=hit).append(name)
                if role and keyed and cipher.notice(nonce) in ack:
                    result.notices.append(name)
                if result.packet and role not in BORROWERS:
                    history = self.devices[device].history
                    history.answer(number, header.round, result.packet, hit=hit, gap=gap)


def _names_for(frame: Inspection, role: Role | None, *, hit: bool) -> list[str]:
    """The list for an uplink whose token, if it is a `hit`, or else gap token is in the frame."""
    if role is Role.POLL:
        return frame.polls
    if role is Role.CONFIRMATION and hit:
        return frame.confirmations
    return frame.acknowledged if hit else frame.gaps


def _fault_of(finding: Finding, fields: list[DatagramField]) -> Fault | None:
    """The fault for a finding that makes a station discard the uplink, or None for any other."""
    if finding.rule not in _DISCARDS:
        return None
    reason, name = _DISCARDS[finding.rule]
    offset = next(field.offset for field in fields if field.name == name)
    return Fault(reason, name, offset, finding.detail)
