"""Noticing that an open database was overwritten in place, as by `cp` or logrotate's copytruncate.

Such a file keeps its name and its inode, and SQLite goes on writing changes that no longer fit it.
In WAL mode, SQLite changes the main file only in a checkpoint, and any connection's checkpoint
shows in the -shm file (https://sqlite.org/walformat.html). So a change without a checkpoint was not
made by SQLite.
"""

import os

# The header's format versions, which are both 2 in WAL mode. A backup usually has 1.
_VERSIONS, _WAL_MODE = slice(18, 20), b"\2\2"
# Only the first four pages are compared. They hold the tables' root pages, which differ between any
# two versions of a file.
_COMPARED_BYTES = 16384
# Fields of the -shm header: the WAL's salt, the number of WAL frames that checkpoints have copied,
# and the number that they have attempted to copy.
_SALT, _COPIED, _ATTEMPTED = slice(32, 40), slice(96, 100), slice(128, 132)


class OverwriteWatch:
    """Detects an overwrite, given descriptors of the database and of its -shm file (`index`)."""

    def __init__(self, database: int, index: int) -> None:
        self.seen = False
        self._database = database
        self._index = index
        self._checkpoints = self._read_checkpoints()
        self._size, self._content = self._read_file()

    def check(self) -> bool:
        """Whether the file was overwritten. Call it around each write, which may checkpoint."""
        # Read the checkpoint state both before and after the content, since another program may
        # checkpoint in between.
        before = self._read_checkpoints()
        size, content = self._read_file()
        _, copied, attempted = after = self._read_checkpoints()
        # The writer adds zeros to the end of the file, to claim room. Any other change is
        # legitimate only if a checkpoint has run since the last check, or is under way.
        is_same = size >= self._size and content == self._content
        is_explained = after != self._checkpoints or copied != attempted
        self.seen |= content[_VERSIONS] != _WAL_MODE or not (is_same or is_explained)
        self._checkpoints, self._size, self._content = before, size, content
        return self.seen

    def _read_file(self) -> tuple[int, bytes]:
        content = os.pread(self._database, _COMPARED_BYTES, 0)
        return os.fstat(self._database).st_size, content.ljust(_COMPARED_BYTES, b"\0")

    def _read_checkpoints(self) -> tuple[bytes, bytes, bytes]:
        header = os.pread(self._index, _ATTEMPTED.stop, 0)
        return header[_SALT], header[_COPIED], header[_ATTEMPTED]
