"""`--keep`: deleting the old messages that every reader has had (docs/operation.md, "Pruning")."""

import logging
import math
import time
from collections import deque
from collections.abc import Collection

from commonack_basestation.delivery.store.store_file import StoreFile

# The longest interval between sweeps, in seconds. Rows are normally in time order, so pruning stops
# at the first that is too new. A sweep scans on past it, to find old rows that are out of order.
_MAX_SWEEP_INTERVAL = 86400
# A change of the wall clock up to this many seconds is treated as drift, not as a step.
_SMALLEST_STEP = 1

_ROWS = "(SELECT id, CAST(time AS REAL) AS time FROM messages WHERE id > ?1 ORDER BY id LIMIT ?2)"
_MAY_GO = "id <= ?3 AND time < ?4 AND id NOT IN (SELECT id FROM skipped)"
# The last column is the first row that is unread or too new. A row dated in the future doesn't
# count: a wrong clock stamped it, and it must not hold up the others.
_SURVEY = f"""SELECT count(*), max(id), sum({_MAY_GO}),
    min(CASE WHEN id > ?3 OR time BETWEEN ?4 AND ?5 THEN id END) FROM {_ROWS}"""
_DELETE = f"DELETE FROM messages WHERE id IN (SELECT id FROM {_ROWS} WHERE {_MAY_GO})"
_IS_OLD = "SELECT 1 FROM messages WHERE id = ? AND time < ?"

_logger = logging.getLogger("commonack")


class Pruner:
    """Deletes the rows that are over `keep` seconds old, a few at a time."""

    def __init__(self, keep: float, own_readers: Collection[str]) -> None:
        self.deleted = 0
        self._keep = keep
        # Everything up to this id is deleted, or has to stay until the next sweep.
        self._done = 0
        # The last id that the current sweep has scanned, or None between sweeps.
        self._swept: int | None = None
        self._next_sweep = -math.inf
        self._clock_offset = time.time() - time.monotonic()
        # The wall clock's forward steps: when each happened, and its size.
        self._steps: deque[tuple[float, float]] = deque()
        # The station's own readers need no warning, since they report why they are behind.
        self._warned = set(own_readers)

    def step(self, file: StoreFile, most: int) -> bool:
        """Look at up to `most` rows. Returns whether more are due now. Raises RunError."""
        now = time.time()
        cutoff = now - self._keep - self._clock_steps(now)
        if self._swept is None and time.monotonic() >= self._next_sweep:
            self._done = self._swept = 0
        start = self._done if self._swept is None else self._swept
        # The slowest reader. Rows after its position must stay.
        reader, position = min(file.positions().items(), key=lambda item: item[1], default=("", 0))
        values = start, most, position, cutoff, now
        [(count, last, old, waiting)] = file.database.read(_SURVEY, *values)
        if old:
            with file.transaction(sync=False) as connection:
                connection.execute(_DELETE, values[:4])
            self.deleted += old
        if reader not in self._warned and file.database.read(_IS_OLD, waiting, cutoff):
            self._warned.add(reader)
            _logger.warning(
                "--keep leaves old messages that the reader %r has not had; if it is gone for "
                "good, delete its row from the store's table `readers`",
                reader,
            )
        if count and start == self._done:
            self._done = waiting - 1 if waiting else last
        if self._swept is None:
            return bool(count == most and not waiting)
        self._swept = last if count == most and last < position else None
        self._next_sweep = time.monotonic() + min(self._keep, _MAX_SWEEP_INTERVAL)
        return True

    def _clock_steps(self, now: float) -> float:
        """The seconds by which forward steps of the wall clock may have inflated the rows' ages."""
        monotonic = time.monotonic()
        step, self._clock_offset = now - monotonic - self._clock_offset, now - monotonic
        if step > _SMALLEST_STEP:
            self._steps.append((monotonic, step))
        # Forget a step after `keep` seconds, when every row from before it really is old enough.
        while self._steps and monotonic - self._steps[0][0] > self._keep:
            self._steps.popleft()
        return sum(size for _, size in self._steps)
