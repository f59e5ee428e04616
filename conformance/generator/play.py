"""Turning events into a script, by playing them to the Python device."""

import random
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from commonack.errors import DatagramError, Drop
from commonack.ids import ROUNDS, split_number
from commonack.keys import DeviceCipher, Mac
from commonack.schemes import SCHEMES, decode_payload
from commonack.schemes.base import DEFAULT_MAX_FP
from commonack.wire.frame import FrameHeader, seal_frame
from commonack.wire.uplink import nonce_of, read_question, read_uplink_header
from commonack_device.core.device import Device, DeviceEvent, ProtocolSettings, UplinkReady
from commonack_device.core.frames import FrameCheck, HeardFrame
from commonack_device.core.outbox import Entry, Outcome
from conformance.generator.network import BOOT, DEVICE, FIRST_NUMBER, FIRST_ROUND, KEY

Step = dict[str, Any]


class NewMessage(NamedTuple):
    """The device is given its next message."""

    time_ms: int


class Frame(NamedTuple):
    """A frame arrives. `round` counts from FIRST_ROUND.

    It acknowledges the token of seq `hit`, or the gap token of seq `gap`, or else nothing of the
    device's. Its ε_fp is 2^-fp_bits.
    """

    time_ms: int
    round: int
    hit: int | None = None
    gap: int | None = None
    fp_bits: int = 16
    round_ms: int = 1000
    scheme: str = "ribbon"
    is_empty: bool = False


class Case(NamedTuple):
    """`confirm_bits` turns repair on, with a threshold of 2^-confirm_bits."""

    name: str
    events: Sequence[NewMessage | Frame]
    max_tx: int = 5
    confirm_bits: int | None = None


def script_of(case: Case) -> dict[str, Any]:
    """The case's steps. Each uplink's window comes from playing it with both extreme draws."""
    steps = []
    for early, late in zip(_Player(case, 0).play(), _Player(case, 1 - 1e-9).play(), strict=True):
        if "uplink" in early:
            early = {"from_ms": early.pop("time_ms"), "to_ms": late.pop("time_ms")} | early
        if not late.items() <= early.items():
            raise ValueError(f"{case.name}: the steps depend on when in its window a device sends")
        steps.append(early)
    return {
        "name": case.name,
        "boot": f"{BOOT:010x}",
        "max_tx": case.max_tx,
        "confirm_bits": case.confirm_bits,
        "steps": steps,
    }


class _FixedDraw(random.Random):
    def __init__(self, value: float) -> None:
        super().__init__(0)
        self._value = value

    def random(self) -> float:
        return self._value


class _Player:
    def __init__(self, case: Case, draw: float) -> None:
        confirm = 2.0**-case.confirm_bits if case.confirm_bits else None
        settings = ProtocolSettings(case.max_tx, confirm)
        self._case = case
        self._check = FrameCheck(KEY.group, tag_bytes=8)
        self._entries: list[Entry] = []
        self._outcomes: list[Outcome] = []
        self._device = Device(KEY.for_device(DEVICE), settings, boot=BOOT, rng=_FixedDraw(draw))

    def play(self) -> Iterator[Step]:
        for event in self._case.events:
            while (deadline := self._device.deadline) < event.time_ms / 1000:
                for uplink in self._act_on(self._device.wake(deadline)):
                    yield {"time_ms": round(1000 * deadline)} | self._describe(uplink)
            step = self._submit(event) if isinstance(event, NewMessage) else self._receive(event)
            yield {"time_ms": event.time_ms} | step | self._state()

    def _act_on(self, events: Sequence[DeviceEvent]) -> list[UplinkReady]:
        self._outcomes += [event for event in events if isinstance(event, Outcome)]
        return [event for event in events if isinstance(event, UplinkReady)]

    def _describe(self, ready: UplinkReady) -> Step:
        uplink = ready.datagram
        seq, mask = split_number(read_uplink_header(uplink)[2])[1], read_question(uplink)[0]
        round = f"{ready.round:010x}"
        return {"uplink": uplink.hex(), "round": round, "seq": seq, "mask": f"{mask:08x}"}

    def _submit(self, message: NewMessage) -> Step:
        self._entries.append(entry := self._device.new_entry(b"m%d" % len(self._entries)))
        self._device.submit(entry, message.time_ms / 1000)
        return {"message": entry.payload.hex()}

    def _receive(self, frame: Frame) -> Step:
        (header, payload), now = _build(frame), frame.time_ms / 1000
        datagram = seal_frame(Mac(KEY.group), header, payload)
        try:
            heard = self._check.open(datagram, now)
            assert isinstance(heard, HeardFrame)
            self._act_on(self._device.hear(heard))
            verdict = "ok" if self._device.scheduler.clock.heard_at == now else Drop.STALE.value
        except DatagramError as error:
            verdict = error.reason
        return {
            "frame": datagram.hex(),
            "round": f"{header.round:010x}",
            "round_ms": frame.round_ms,
            "verdict": verdict,
            "false_positive_rate": decode_payload(header, payload).false_positive_rate,
        }

    def _state(self) -> Step:
        """The messages that have been settled since the last event, and each one's doubt."""
        settled = [{"seq": one.seq, "outcome": one.reason or "acked"} for one in self._outcomes]
        self._outcomes.clear()
        doubts = {"doubts": [entry.doubt for entry in self._entries]}
        return {"settled": settled} | (doubts if self._case.confirm_bits else {})


def _build(frame: Frame) -> tuple[FrameHeader, bytes]:
    """A frame of eight items, in which the device finds only what it is meant to."""
    cipher, scheme = DeviceCipher(KEY.for_device(DEVICE)), SCHEMES[frame.scheme]
    round = (FIRST_ROUND + frame.round) % ROUNDS
    nonces = [nonce_of(FIRST_NUMBER + seq, round) for seq in range(8)]
    own = [] if frame.hit is None else [cipher.token(nonces[frame.hit])]
    own += [] if frame.gap is None else [cipher.gap_token(nonces[frame.gap])]
    # At a high ε_fp nearly any frame has false positives. The device believes none of those frames.
    unmeant = {*map(cipher.token, nonces), *map(cipher.gap_token, nonces)} - {*own}
    rng = random.Random(round)
    while True:
        items: list[bytes | int] = [*own, *(rng.randbytes(16) for _ in range(8 - len(own)))]
        if not scheme.keyed:
            items = [DEVICE] * len(own)
        items, bits = [] if frame.is_empty else items, 8 * frame.fp_bits
        variant, payload = scheme.encode(items, bits, round)
        header = FrameHeader(scheme.code, round, len(items), variant, frame.round_ms)
        ack = decode_payload(header, payload)
        if ack.false_positive_rate > DEFAULT_MAX_FP or not scheme.keyed:
            return header, payload
        if variant < 48 and not any(token in ack for token in unmeant):
            return header, payload
