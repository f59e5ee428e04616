"""Sparse equations over GF(2) that spend all B bits (docs/protocol.md, "ribbon").

Each item has one row of coefficients, which all bit planes share, so one elimination solves them
all. The bits that are left over form one more plane, for a hash-chosen share of the items.

A system with no spare column has a solution only 29% of the time, and at small K even one spare
column costs too much. So the first variants differ in a few tail coefficients alone: the rest is
eliminated once, and trying a variant is a system of about eight equations.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from commonack.errors import RunError
from commonack.schemes.banded import BAND, BandedSystem
from commonack.schemes.base import Ack, Item, Pause, Scheme, check_header, no_pause
from commonack.schemes.hashing import block_hasher
from commonack.wire.frame import MAX_K, VARIANTS, FrameHeader

# An item's first block has a bit for each plane, then the tails, and last the extra plane's bit.
_MAX_PLANES = 32
_TAIL = 8
_TAIL_STEP = 3
_EXTRA_BIT = 127
# This many variants share a hash, and there are two such groups. Each later variant is a fallback,
# with a hash of its own, more spare columns than the last, and no extra plane that could fail.
_GROUP = 24
_FALLBACK = 2 * _GROUP
# A band starts this far below its item's place. Elimination runs downwards, and so has about
# BAND - _REACH rows in hand: fewer would leave columns unused, and each one more costs time.
_REACH = 88
# Up to this K, the band absorbs the unevenness of the rows' starts without a spare column.
_TIGHT_K = 1024
_FRACTION = 2**24
_GOLDEN = 0x9E3779


class _Shape(NamedTuple):
    """`planes` planes of `columns` bits, then `extra` bits for `share` / 2^24 of the items."""

    columns: int
    planes: int
    extra: int
    share: int

    @property
    def tail(self) -> int:
        return min(self.columns, _TAIL)

    @property
    def false_positive_rate(self) -> float:
        return 2.0**-self.planes * (1 - self.share / _FRACTION / 2)


def _shape(k: int, bits: int, variant: int) -> _Shape:
    columns = k + max(k - _TIGHT_K, 0) // 32 + max(variant - _FALLBACK + 1, 0) * (1 + k // 256)
    planes, extra = divmod(bits, columns)
    if planes >= _MAX_PLANES or variant >= _FALLBACK:
        return _Shape(columns, min(planes, _MAX_PLANES), 0, 0)
    return _Shape(columns, planes, extra, extra * _FRACTION // columns)


def _seed(variant: int) -> int:
    return variant // _GROUP if variant < _FALLBACK else variant


def _tail_at(variant: int) -> int:
    return _MAX_PLANES + _TAIL_STEP * (variant % _GROUP)


def _start(place: int, columns: int) -> int:
    """A band's first column. Those that would fall outside pile up at the ends, which need rows."""
    start = ((place & _FRACTION - 1) * columns >> 24) - _REACH
    if start > columns - BAND:
        start = columns - BAND
    return start if start > 0 else 0


def _is_chosen(place: int, variant: int, share: int) -> bool:
    """Whether an item has the extra plane."""
    return (place >> 104) + variant * _GOLDEN & _FRACTION - 1 < share


def _eliminate(blocks: Sequence[tuple[int, int, int]], columns: int, known: int) -> BandedSystem:
    if columns < BAND:
        rows = [(0, band & (1 << columns) - 1, own) for own, band, _ in blocks]
    else:
        rows = [(_start(place, columns), band, own) for own, band, place in blocks]
    return BandedSystem(rows, columns, known)


def _solve_tails(conditions: Sequence[int], shape: _Shape, variant: int) -> list[int] | None:
    """Each plane's tail, if the variant has a solution."""
    at, tail, planes = _tail_at(variant), (1 << shape.tail) - 1, (1 << shape.planes) - 1
    rows = ((0, row >> at & tail, row & planes) for row in conditions)
    system = BandedSystem(rows, shape.tail, shape.planes)
    return None if system.conditions else [system.solve(1 << p) for p in range(shape.planes)]


def _solve_extra(blocks: Sequence[tuple[int, int, int]], shape: _Shape, variant: int) -> int | None:
    share = shape.share
    chosen = [
        (own >> _EXTRA_BIT, band, place)
        for own, band, place in (blocks if share else ())
        if _is_chosen(place, variant, share)
    ]
    # Each equation too many halves the chance of a solution.
    if len(chosen) > shape.extra + 2:
        return None
    system = _eliminate(chosen, shape.extra, 1)
    return None if system.conditions else system.solve(1)


class Ribbon(Scheme):
    name = "ribbon"
    code = 6

    def encode(
        self, items: Sequence[Item], bits: int, round: int, pause: Pause = no_pause
    ) -> tuple[int, bytes]:
        if not items:
            return 0, bytes(bits // 8)
        for variant in range(VARIANTS):
            if not variant or _seed(variant) != _seed(variant - 1):
                shape = _shape(len(items), bits, variant)
                blocks = list(map(block_hasher(round, _seed(variant)), items))
                pause()
                system = _eliminate(blocks, shape.columns - shape.tail, _EXTRA_BIT + 1)
                pause()
            tails = _solve_tails(system.conditions, shape, variant)
            if tails is not None and (extra := _solve_extra(blocks, shape, variant)) is not None:
                payload = extra << shape.planes * shape.columns
                for plane, tail in enumerate(tails):
                    rest = system.solve(1 << plane | tail << _tail_at(variant))
                    payload |= (rest << shape.tail | tail) << plane * shape.columns
                return variant, payload.to_bytes(bits // 8, "little")
        # Each spare column about halves a fallback's chance of failing, and they have 136 or more.
        raise RunError(f"none of {VARIANTS} sets of equations had a solution")

    def decode(self, header: FrameHeader, payload: bytes) -> Ack:
        check_header(header, max_k=MAX_K, variants=VARIANTS)
        return _Planes(header, payload)

    def fit(self, bits: int, id_bits: int) -> int:
        return MAX_K

    def false_positive_rate(self, k: int, bits: int) -> float:
        return _shape(k, bits, 0).false_positive_rate if k else 0.0


class _Planes(Ack):
    def __init__(self, header: FrameHeader, payload: bytes) -> None:
        super().__init__(Ribbon.name, header, payload)
        self._variant = header.variant
        self._blocks = block_hasher(self.round, _seed(header.variant))
        self._payload = payload
        self._shape = _shape(max(self.k, 1), self.bits, header.variant)

    @cached_property
    def _planes(self) -> tuple[list[tuple[int, int]], int, int]:
        """Each plane's masks for a band and a first block; the band's columns; the extra plane."""
        shape, payload = self._shape, int.from_bytes(self._payload, "little")
        planes = []
        for plane in range(shape.planes):
            bits = payload >> plane * shape.columns & (1 << shape.columns) - 1
            tail = bits & (1 << shape.tail) - 1
            planes.append((bits >> shape.tail, 1 << plane | tail << _tail_at(self._variant)))
        return planes, shape.columns - shape.tail, payload >> shape.planes * shape.columns

    def __contains__(self, item: Item) -> bool:
        planes, columns, extra = self._planes
        own, band, place = self._blocks(item)
        start = _start(place, columns)
        for for_band, for_own in planes:
            if (for_band >> start & band ^ for_own & own).bit_count() & 1:
                return False
        if _is_chosen(place, self._variant, self._shape.share):
            product = extra >> _start(place, self._shape.extra) & band
            return self.k > 0 and product.bit_count() & 1 == own >> _EXTRA_BIT
        return self.k > 0

    @property
    def false_positive_rate(self) -> float:
        # Each plane's right-hand side is uniform and unknown to the sender, whatever the bits are.
        return self._shape.false_positive_rate if self.k else 0.0
