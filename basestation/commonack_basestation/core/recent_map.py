"""A mapping that forgets its older entries, with no work for each."""

from collections.abc import Mapping
from typing import Generic, TypeVar

V = TypeVar("V")


class RecentMap(Generic[V]):
    """It has at least the `size` keys that were written last, and up to about twice as many."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._newer: dict[int, V] = {}
        self._older: dict[int, V] = {}

    def __bool__(self) -> bool:
        return bool(self._newer or self._older)

    def get(self, key: int) -> V | None:
        value = self._newer.get(key)
        return self._older.get(key) if value is None else value

    def update(self, entries: Mapping[int, V]) -> None:
        if len(self._newer) >= self._size:
            self._newer, self._older = {}, self._newer
        self._newer |= entries
