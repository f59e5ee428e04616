"""Noticing that an open database was overwritten in place, as by `cp` or logrotate's copytruncate.

Such a file keeps its name and its inode, and SQLite goes on writing changes that no longer fit it.
In WAL mode, SQLite changes the main file only in a checkpoint, and any connection's checkpoint
shows in the -shm file (https://sqlite.org/walformat.html). So a change without a checkpoint was not
made by SQLite.
"""

import os

_SQLITE_HEADER = b"SQLite format 3\0"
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
        self._content = self._read_content()

    def check(self) -> bool:
        """Whether the file was overwritten. Call it before each write, which may checkpoint."""
        # Read the checkpoint state both before and after the content, since another program may
        # checkpoint in between.
        before = self._read_checkpoints()
        content = self._read_content()
        _, copied, attempted = after = self._read_checkpoints()
        # A change of content is legitimate if a checkpoint has run since, or is under way.
        explained = after != self._checkpoints or copied != attempted
        if not content[1].startswith(_SQLITE_HEADER) or not (content == self._content or explained):
            self.seen = True
        self._checkpoints, self._content = before, content
        return self.seen

    def _read_content(self) -> tuple[int, bytes]:
        return os.fstat(self._database).st_size, os.pread(self._database, _COMPARED_BYTES, 0)

    def _read_checkpoints(self) -> tuple[bytes, bytes, bytes]:
        header = os.pread(self._index, _ATTEMPTED.stop, 0)
        return header[_SALT], header[_COPIED], header[_ATTEMPTED]
