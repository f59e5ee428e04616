"""Probes of which ACKs a device takes.

It must take those of its schemes at any size, and nothing near them. It must not believe a forged,
malformed or overfull frame, even if that holds its ACK.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext
from functools import partial

from commonack.errors import Drop
from commonack.keys import Mac
from commonack.schemes import SCHEMES
from commonack.schemes.plugin import PLUGIN_CODE
from commonack.wire.frame import MIN_ROUND_MS, frame_size, pack_header, segment_of
from commonack_device.core.frames import SILENCE_FOR_LISTS
from commonack_lab.conformance.checking.frames import KEYED, LISTS, Draft, FrameAnswer, FrameShape
from commonack_lab.conformance.checking.trials import Trials
from commonack_lab.conformance.checking.verdicts import RuleError, SilenceError, SkipError
from commonack_lab.conformance.inspection.history import Sent

# Frames that reach other paths of a decoder than the usual frame does. All fit a LoRa packet. For
# `ribbon`, K = 5 leaves no band, and K = 150 moves its start.
_OTHER_SHAPES = [
    FrameShape("ribbon", k=5, bits=48),
    FrameShape("ribbon", k=150, bits=360),
    FrameShape("ribbon", k=40, bits=296),
    FrameShape("le", k=7, bits=96),
    FrameShape("le", k=40, bits=320),
    FrameShape("bloom", k=30, bits=360),
    FrameShape("hash", k=25, bits=360),
    *(FrameShape(scheme, k=3, bits=256, wide=True) for scheme in LISTS),
    *(FrameShape(scheme, k=5, bits=360) for scheme in LISTS),
]
# So many segments that a device with a wrong formula seldom picks the right one.
_MANY_SEGMENTS = 201
# The rounds of silence after which a device is taken to refuse a scheme.
_REFUSAL_ROUNDS = 80

_TAG_BYTES = 8
# The schemes in which variant 2 is not defined.
_FEW_VARIANTS = ("bloom", "hash")
# K = B gives every keyed scheme an ε_fp of about 1/2 or more.
_CROWDED = 64


@asynccontextmanager
async def list_frames(trials: Trials, scheme: str) -> AsyncIterator[None]:
    """Send only this scheme's lists in the block, which starts once a device may accept them."""
    station = trials.station
    was_keyed = station.shape.scheme in KEYED
    before = station.shape, station.searching, station.patience
    station.shape, station.searching, station.patience = FrameShape(scheme), False, _REFUSAL_ROUNDS
    try:
        for _ in range(SILENCE_FOR_LISTS + 1 if was_keyed else 0):
            await station.play()
        # A device that refuses these frames runs on the clock of the last one that it took. If that
        # one was held up, all its uplinks here are late through no fault of its own.
        with station.disturbing():
            yield
    except SilenceError:
        # Some devices send only while they hear frames that they accept.
        pass
    finally:
        station.shape, station.searching, station.patience = before


async def scheme_rule(trials: Trials, scheme: str) -> str:
    is_switch = scheme in LISTS and scheme != trials.station.shape.scheme
    async with list_frames(trials, scheme) if is_switch else nullcontext():
        usual = trials.ack(FrameShape(scheme))
        if await trials.takes(usual, attempts=2) or await trials.follows(scheme):
            return await _sizes(trials, scheme)
    raise SkipError("it refuses this scheme, as it may")


async def _sizes(trials: Trials, scheme: str) -> str:
    station = trials.station
    shapes = [FrameShape(scheme), *(shape for shape in _OTHER_SHAPES if shape.scheme == scheme)]
    shapes = [shape for shape in shapes if _suits(trials, shape)] or shapes[:1]
    for shape in shapes:
        if not await trials.takes(trials.ack(shape)):
            advice = (
                "; a device that lacks a scheme must discard its frames"
                if shape == shapes[0]
                else "; if it is set to a lower cap or MTU, give --max-fp or --mtu"
            )
            text = f"it follows {scheme} frames, but takes no ACK at {shape}{advice}"
            raise RuleError(text, trials.evidence)
    await trials.require_ignored(
        lambda uplink: [station.drafter.near_miss(uplink, shape, station.round_ms)],
        f"it takes a frame at {shape} that is one bit away from an ACK",
    )
    trials.schemes.append(scheme)
    return f"it takes ACKs at K = {', '.join(str(shape.k) for shape in shapes)}, and no near miss"


def _suits(trials: Trials, shape: FrameShape) -> bool:
    """Whether the device is set to take a frame of this size and ε_fp."""
    rate = SCHEMES[shape.scheme].believed_rate(shape.k, shape.bits)
    size = frame_size(shape.bits, _TAG_BYTES)
    return size <= trials.station.settings.mtu and rate <= trials.expected.max_fp


async def segments(trials: Trials) -> str:
    station = trials.station

    def frames(count: int, uplink: Sent, *, in_own: bool) -> list[Draft]:
        own = segment_of(station.key.device, uplink.round, count)
        other = (own + 1) % count
        hit, miss = FrameAnswer.HIT, FrameAnswer.MISS
        answers = {own: hit, other: miss} if in_own else {other: hit}
        return [
            station.draft(uplink, answer).changed(segment=segment, segments=count)
            for segment, answer in sorted(answers.items())
        ]

    # A gateway budgets its airtime for all of a round's segments, even those that never come.
    is_behind_a_gateway = not await trials.reaches_device(Drop.STALE)
    for count in (2,) if is_behind_a_gateway else (2, _MANY_SEGMENTS):
        await trials.require_taken(
            partial(frames, count, in_own=True),
            f"it takes no ACK in its own segment of {count}; check the formula for its segment",
        )
    text = "it takes an ACK from another's segment"
    await trials.require_ignored(partial(frames, 2, in_own=False), text)
    return "it tests its own segment, and no other"


async def long_frame(trials: Trials) -> str:
    station = trials.station
    scheme, size = station.shape.scheme, station.settings.mtu
    bits = 8 * (size - frame_size(0, 8))
    # Over 1024 tokens give `ribbon` spare columns. The other schemes would take too long for that.
    k = bits // 8 if scheme == "ribbon" else 1
    shape = FrameShape(scheme, k if _suits(trials, FrameShape(scheme, k, bits)) else 1, bits)
    # A long frame takes time to make, to carry and to test.
    with station.disturbing():
        taken = await trials.takes(trials.ack(shape), attempts=3)
        await trials.settle()
    if not taken:
        raise SkipError(f"it takes no frame of {size} bytes, so its station needs a smaller --mtu")
    return f"it takes an ACK of {size} bytes, with K = {shape.k}"


async def frame_tag(trials: Trials) -> str:
    await trials.require_reach(Drop.BAD_TAG)

    def forged(at: int, uplink: Sent) -> list[bytes]:
        frame = bytearray(trials.station.seal(trials.station.draft(uplink)))
        frame[at] ^= 0x01
        return [bytes(frame)]

    for name, at in (("first", -_TAG_BYTES), ("last", -1)):
        text = f"it takes a forged frame, in which the {name} byte of the tag is wrong"
        await trials.require_ignored(partial(forged, at), text)
    return "it discards forged frames"


async def short_tag(trials: Trials) -> str:
    short = trials.ack(tag_bytes=4)
    if trials.expected.tag_bytes == 4:
        await trials.require_taken(short, "it takes no 4-byte tag, although --tag-bytes 4 says so")
        return "it takes 4-byte tags, as --tag-bytes 4 says"
    text = "it takes a frame with a 4-byte tag; if it is set to, give --tag-bytes 4"
    await trials.require_ignored(short, text)
    return "it discards frames with 4-byte tags"


async def frame_format(trials: Trials) -> str:
    station = trials.station

    def next_version(uplink: Sent) -> list[bytes]:
        header, payload = station.draft(uplink)
        body = bytearray(pack_header(header) + payload)
        body[0] += 0x40
        return [bytes(body) + Mac(station.group_key)(bytes(body))[:_TAG_BYTES]]

    faults = {"an unknown plug-in's scheme": trials.ack(scheme=PLUGIN_CODE)}
    if scheme := next((name for name in _FEW_VARIANTS if name in trials.schemes), None):
        faults[f"an undefined variant of {scheme}"] = trials.ack(FrameShape(scheme), variant=2)
    if await trials.reaches_device(Drop.MALFORMED):
        faults["version 2"] = next_version
        faults["a round below 10 ms"] = trials.ack(round_ms=MIN_ROUND_MS - 1)
    with station.disturbing():
        for fault, reply in faults.items():
            await trials.require_ignored(reply, f"it takes a frame with {fault}")
    return f"it discards frames with {'; '.join(faults)}"


async def false_positive_cap(trials: Trials) -> str:
    # `hash` and `bloom` have a random ε_fp, so the formula's must be well over the cap.
    shapes = [
        FrameShape(scheme, _CROWDED, _CROWDED)
        for scheme in KEYED
        if scheme in trials.schemes
        and 0.75 * SCHEMES[scheme].false_positive_rate(_CROWDED, _CROWDED) > trials.expected.max_fp
    ]
    if not shapes:
        raise SkipError("it takes no scheme in which a frame can be over its cap")
    for shape in shapes:
        text = (
            f"it believes a {shape.scheme} frame at {shape}, whose ε_fp is about 1/2 or more; if "
            "its cap is that high, give --max-fp"
        )
        await trials.require_ignored(trials.ack(shape), text)
    return f"it believes no overfull frame of {', '.join(shape.scheme for shape in shapes)}"


async def keyed_frames(trials: Trials) -> str:
    if trials.station.shape.scheme not in KEYED:
        raise SkipError("it takes no keyed scheme")
    for scheme in LISTS:
        text = f"it takes a {scheme} frame among keyed ones, which any other device could forge"
        await trials.require_ignored(trials.ack(FrameShape(scheme)), text)
    return "it discards lists of identifiers among keyed frames"
