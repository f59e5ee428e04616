"""The record of a check's datagrams, from which a failure quotes."""

from commonack.wire.relay_query import RELAY_QUERY
from commonack_lab.conformance.inspection.layout import fields_of, kind_of

# The most lines in a quotation, and the fields that a line spells out.
_MOST_LINES = 8
_SHOWN = ("seq", "mask", "scheme", "round", "round_low", "k", "segment", "probability")
# The most datagrams that are kept, lest a flood fill the memory. A check has a few thousand.
_MOST_KEPT = 100_000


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
        kind = "relay query" if datagram.startswith(RELAY_QUERY) else kind_of(datagram)
        shown = [
            f"{name} {value:#x}" if name.startswith("round") else f"{name} {value}"
            for _, name, value in fields_of(datagram)
            if name in _SHOWN
        ]
        return f"{time:.3f} s {', '.join([kind, *shown])}: {datagram.hex()}"
