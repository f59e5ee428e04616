"""The events of each script. Rounds last a second, unless a frame says otherwise."""

from collections.abc import Sequence
from typing import Any

from conformance.generator.network import FIRST_ROUND
from conformance.generator.play import Case, Frame, NewMessage

_START = NewMessage(0), Frame(1000, 0)
_FAR = 2**30

TIMING = [
    Case(
        "no uplink before the first frame", [NewMessage(0), Frame(5000, 0), Frame(6000, 1, hit=0)]
    ),
    Case(
        "the next message goes in the round after an ACK",
        [NewMessage(0), *_START, Frame(2000, 1, hit=0), Frame(3000, 2, hit=1)],
    ),
    Case("a frame without the ACK", [*_START, Frame(2000, 1), Frame(3000, 2, hit=0)]),
    Case("a lost frame, and the second window", [*_START, Frame(3000, 2, hit=0)]),
    Case("a frame that is 0.25 P late", [*_START, Frame(2250, 1, hit=0), Frame(3000, 2)]),
    Case(
        "the opening frame comes after the uplink",
        [*_START, Frame(2650, 1, hit=0), Frame(3000, 2, hit=0)],
    ),
    Case(
        "the frame of a later round is not tested",
        [*_START, Frame(2000, 2, hit=0), Frame(3000, 3, hit=0)],
    ),
    Case(
        "a message that comes inside the window",
        [Frame(1000, 0), NewMessage(1200), Frame(2000, 1, hit=0)],
    ),
    Case(
        "a message that comes after the window",
        [Frame(1000, 0), NewMessage(1600), Frame(2000, 1), Frame(3000, 2, hit=0)],
    ),
    Case(
        "a message after a silence", [Frame(1000, 0), NewMessage(60_900), Frame(62_000, 61, hit=0)]
    ),
    Case("L transmissions, with frames", [*_START, Frame(2000, 1), Frame(3000, 2)], max_tx=2),
    Case("L transmissions, with none", [*_START, Frame(6000, 5)], max_tx=3),
    Case(
        "a frame over the cap is followed, but is no ACK",
        [*_START, Frame(2000, 1, hit=0, fp_bits=1), Frame(3000, 2, hit=0, fp_bits=2)],
    ),
    Case(
        "the windows follow a new round length",
        [*_START, Frame(2000, 1, round_ms=200_000), Frame(402_000, 3, hit=0)],
    ),
    Case(
        "the round wraps",
        [NewMessage(0), Frame(1000, -FIRST_ROUND - 1), Frame(2000, -FIRST_ROUND, hit=0)],
    ),
    Case(
        "a stale frame is no ACK, and moves no window",
        [*_START, Frame(1800, _FAR, hit=0), Frame(3000, 2, hit=0)],
    ),
]


def _idle(name: str, *frames: tuple[int, int]) -> Case:
    """A device with no message hears its first frame at time 0, and then these."""
    return Case(name, [Frame(0, 0), *(Frame(*frame) for frame in frames)])


FOLLOWING = [
    _idle("steps of 1 and 2, however soon", (10, 1), (20, 3)),
    _idle("a step of 3 needs 1.5 P", (1499, 3), (1500, 3)),
    _idle("a restart at a later round", (1000, _FAR), (2000, _FAR + 1), (3000, _FAR + 2)),
    _idle("the same round again needs 8 P", (10, 0), (7999, 0), (8000, 0)),
    _idle("a step back of under 2^24 needs 8 P", (7999, 1 - 2**24), (8000, 1 - 2**24)),
    _idle("a step back of 2^24 needs only 1.5 P", (1499, -(2**24)), (1500, -(2**24))),
    _idle("a stale frame doesn't end a silence", (1400, _FAR), (1500, 2 * _FAR)),
    Case("a step over the wrap", [Frame(0, -FIRST_ROUND - 1), Frame(10, 1 - FIRST_ROUND)]),
    Case(
        "the silence is in rounds of the frame last followed",
        [
            *(Frame(0, 0), Frame(1499, _FAR, round_ms=100), Frame(1500, _FAR, round_ms=4000)),
            *(Frame(7499, 2 * _FAR), Frame(7500, 2 * _FAR)),
        ],
    ),
    Case(
        "lists are refused for 8 rounds after a keyed frame",
        [Frame(0, 0), Frame(7999, 1, scheme="concat"), Frame(8000, 1, scheme="concat")],
    ),
    Case(
        "a stale keyed frame renews that refusal",
        [
            Frame(0, 0),
            Frame(1000, 0),
            Frame(8999, 1, scheme="concat"),
            Frame(9000, 1, scheme="concat"),
        ],
    ),
]


def _repair(name: str, answers: Sequence[dict[str, Any] | None], fp_bits: int = 8) -> Case:
    """Each answer has the fields of one round's frame, or is None for a lost one.

    The device gets a new message after each hit, so that it never has to send an empty uplink.
    """
    events: list[NewMessage | Frame] = [*_START]
    for round, answer in enumerate(answers, 1):
        if answer is not None:
            fields: dict[str, Any] = {"fp_bits": fp_bits} | answer
            events.append(frame := Frame(1000 + 1000 * round, round, **fields))
            if frame.hit is not None and frame.fp_bits > 1:
                events.append(NewMessage(frame.time_ms))
    return Case(name, events, confirm_bits=30)


def _hits(*seqs: int) -> list[dict[str, Any]]:
    return [{"hit": seq} for seq in seqs]


DOUBT = [
    _repair("the factor n + 1 takes a fifth hit", _hits(0, 1, 2, 3, 4)),
    _repair("one hit in a strong enough frame", _hits(0), fp_bits=32),
    _repair("misses raise the doubt", [{"hit": 0}, {}, {}, *_hits(1, 2, 3)], fp_bits=10),
    _repair(
        "a lost frame, an empty one and one over the cap are no tests",
        [{"hit": 0}, None, {"is_empty": True}, {"hit": 1, "fp_bits": 1}, {"hit": 1}],
        fp_bits=16,
    ),
    _repair(
        "a message that a gap sends again keeps its doubt",
        [{"hit": 0}, {"gap": 1}, *_hits(0, 2, 3)],
        fp_bits=12,
    ),
]
