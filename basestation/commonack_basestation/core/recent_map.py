"""A bounded mapping that evicts old entries in bulk, with no bookkeeping for each entry."""

from collections.abc import Iterator, Mapping
from typing import Generic, TypeVar

V = TypeVar("V")


class RecentMap(Generic[V]):
    """A map that holds at least the `size` most recently written keys, and up to about twice that.

    It keeps two generations of entries, and drops the older when the newer is full.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._newer: dict[int, V] = {}
        self._older: dict[int, V] = {}

    def __bool__(self) -> bool:
        return bool(self._newer or self._older)

    def get(self, key: int) -> V | None:
        value = self._newer.get(key)
        return self._older.get(key) if value is None else value

    def get_each(self, defaults: Mapping[int, V]) -> Iterator[V]:
        """The value of each key of `defaults`, or else its default."""
        older = map(self._older.get, defaults, defaults.values())
        return map(self._newer.get, defaults, older)

    def update(self, entries: Mapping[int, V]) -> None:
        if len(self._newer) >= self._size:
            self._newer, self._older = {}, self._newer
        self._newer |= entries
