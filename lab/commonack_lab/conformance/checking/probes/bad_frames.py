"""Probes with frames that hold the device's ACK, but that it must not believe."""

from commonack.errors import Drop
from commonack.keys import Mac
from commonack.schemes import SCHEMES
from commonack.schemes.plugin import PLUGIN_CODE
from commonack.wire.frame import MIN_ROUND_MS, pack_header
from commonack_lab.conformance.checking.frames import KEYED, LISTS, Shape
from commonack_lab.conformance.checking.trials import Reply, Trials
from commonack_lab.conformance.checking.verdicts import SkipError
from commonack_lab.conformance.inspection.history import Sent

_TAG_BYTES = 8
# The schemes in which variant 2 is not defined.
_FEW_VARIANTS = ("bloom", "hash")
# K = B gives every keyed scheme an ε_fp of about 1/2 or more.
_CROWDED = 64


def _changed(trials: Trials, shape: Shape | None = None, **fields: int) -> Reply:
    """An ACK with a right tag, whose header has these values."""
    station = trials.station
    return lambda uplink: [station.seal(station.draft(uplink, shape=shape).changed(**fields))]


async def frame_tag(trials: Trials) -> str:
    await trials.require_reach(Drop.BAD_TAG)

    def forged(at: int) -> Reply:
        def reply(uplink: Sent) -> list[bytes]:
            frame = bytearray(trials.ack()(uplink)[0])
            frame[at] ^= 0x01
            return [bytes(frame)]

        return reply

    for name, at in (("first", -_TAG_BYTES), ("last", -1)):
        text = f"it takes a forged frame, in which the {name} byte of the tag is wrong"
        await trials.require_ignored(forged(at), text)
    return "it discards forged frames"


async def short_tag(trials: Trials) -> str:
    short = _changed(trials, tag_bytes=4)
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

    faults = {"an unknown plug-in's scheme": _changed(trials, scheme=PLUGIN_CODE)}
    for scheme in [scheme for scheme in _FEW_VARIANTS if scheme in trials.schemes][:1]:
        faults[f"an undefined variant of {scheme}"] = _changed(trials, Shape(scheme), variant=2)
    if await trials.reaches_device(Drop.MALFORMED):
        faults["version 2"] = next_version
        faults["a round below 10 ms"] = _changed(trials, round_ms=MIN_ROUND_MS - 1)
    with station.disturbing():
        for fault, reply in faults.items():
            await trials.require_ignored(reply, f"it takes a frame with {fault}")
    return f"it discards frames with {'; '.join(faults)}"


async def false_positive_cap(trials: Trials) -> str:
    # `hash` and `bloom` have a random ε_fp, so the formula's must be well over the cap.
    shapes = [
        Shape(scheme, _CROWDED, _CROWDED)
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
        await trials.require_ignored(trials.ack(Shape(scheme)), text)
    return "it discards lists of identifiers among keyed frames"
