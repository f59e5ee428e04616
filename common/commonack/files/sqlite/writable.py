"""A database that one daemon writes, and that an operator may move or replace meanwhile."""

import os
from contextlib import ExitStack, suppress
from pathlib import Path

from commonack.errors import InputError, RunError
from commonack.files.held_file import HeldFile, identity_of, numbered_name
from commonack.files.sqlite.database import (
    BUSY_SECONDS_AT_START,
    Database,
    Format,
    as_input_error,
    connect,
    locate,
    read_version,
)
from commonack.files.sqlite.locks import lock_inode
from commonack.files.sqlite.overwrite_watch import OverwriteWatch
from commonack.files.sqlite.side_files import SideFiles, side_file

# How long a write waits for another program's lock. It is short, since the wait blocks the daemon.
_BUSY_SECONDS = 0.05
# Descriptors whose closing is deferred, each with the path of its database's WAL. Closing any
# descriptor of a file drops all the process's SQLite locks on it, and the embedding program may
# have a connection of its own. So these stay open until the WAL is gone.
_unclosed: list[tuple[Path, ExitStack]] = []


class WritableDatabase(Database):
    """A database that is locked against other commonack writers, and created if it is missing.

    A file of an earlier version is migrated in one transaction, so a kill leaves it as it was.

    The owner checks `intact` before each write. If that is false, the owner calls `detach` and then
    `successor`, and decides what to copy from the old file to the new. Raises InputError.

    Attributes:
        set_aside: where `detach` has moved the file, if another program had overwritten it.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        format: Format,
        *,
        shown_as: str | None = None,
        patience: float = BUSY_SECONDS_AT_START,
    ) -> None:
        self.set_aside: Path | None = None
        self._format = format
        self._shown = shown = shown_as or os.fspath(path)
        self._real_path = file = locate(path, format)
        self._descriptors = ExitStack()
        self._closed = False
        with ExitStack() as stack, as_input_error(shown, format):
            stack.callback(self._close_descriptors)
            locks = stack.enter_context(ExitStack())
            connection = stack.enter_context(connect(file, "mode=rwc", patience))
            super().__init__(connection, f"the {format.name} {shown}")
            # Check before changing or creating anything, in case the file is another program's.
            read_version(connection, shown, format)
            self._lock(Path(path), locks)
            # On macOS a plain fsync stops at the drive's cache. Other systems ignore this.
            connection.execute("PRAGMA fullfsync = ON")
            connection.execute("PRAGMA journal_mode = WAL")
            self._bring_up_to_date()
            connection.execute(f"PRAGMA busy_timeout = {_BUSY_SECONDS * 1000:.0f}")
            self._side_files.remember()
            index = os.open(side_file(file, "shm"), os.O_RDONLY)
            self._descriptors.callback(os.close, index)
            self._watch = OverwriteWatch(self.file.descriptor, index)
            self._resources = stack.pop_all()

    @property
    def intact(self) -> bool:
        """Whether the file and its side files are undisturbed, so a restart would find a write."""
        return self._side_files.in_place and self.file.is_at_path and not self._overwritten()

    @property
    def lost(self) -> bool:
        """Whether the file was deleted or overwritten, so its content ends with this process."""
        return self.file.deleted or self._watch.seen

    def checkpoint(self, *, wait: bool) -> bool:
        """Copy the WAL into the main file. Returns False if a reader blocked part of the copy."""
        mode = "TRUNCATE" if wait else "PASSIVE"
        with self._failing_to("write"):
            [(_, logged, copied)] = self._connection.execute(f"PRAGMA wal_checkpoint({mode})")
        return bool(0 <= logged == copied)

    def detach(self) -> None:
        """Make the file complete without its side files, and free their paths for `successor`.

        The database stays readable, unless it is still at its path: then it is closed, so that it
        can be reopened.
        """
        if self._closed:
            return
        try:
            if self._overwritten():
                self._move_aside()
            elif not (self.file.deleted or self.checkpoint(wait=True)):
                raise RunError(f"{self.name} was moved, and waits for another program to finish")
            if not self._is_at_real_path():
                self._side_files.remove()
        except OSError as error:
            raise RunError(f"cannot let go of {self.name}: {error.strerror}") from None
        self._side_files.unlock()
        if self.file.is_at_path:
            self.close()

    def successor(self) -> "WritableDatabase":
        """Open the database that is now at this one's path, creating it if there is none."""
        try:
            with as_input_error(self._shown, self._format):
                self.file.make_successor()
            path, format = self.file.path, self._format
            return WritableDatabase(path, format, shown_as=self._shown, patience=_BUSY_SECONDS)
        except InputError as error:
            raise RunError(str(error)) from None

    def close(self) -> None:
        self._closed = True
        self._resources.close()

    def _bring_up_to_date(self) -> None:
        format = self._format
        with self.transaction(sync=True) as connection:
            version = read_version(connection, self._shown, format)
            for table in () if version else format.tables:
                connection.execute(table)
            for migrate in format.migrations[version - 1 :] if version else ():
                migrate(connection, self.name)
            connection.execute(f"PRAGMA application_id = {int.from_bytes(format.magic)}")
            connection.execute(f"PRAGMA user_version = {format.version}")

    def _lock(self, path: Path, locks: ExitStack) -> None:
        try:
            self._side_files = SideFiles(self._real_path)
            locks.callback(self._side_files.unlock)
            self.file = HeldFile(path, os.open(self._real_path, os.O_RDWR))
            self._descriptors.callback(self.file.close)
            locks.enter_context(lock_inode(self.file.descriptor))
        except BlockingIOError:
            problem = f"{self.name} is in use by another commonack; give each its own"
            raise InputError(problem) from None

    def _overwritten(self) -> bool:
        try:
            return not self._closed and self._watch.check()
        except OSError as error:
            raise RunError(f"cannot read {self.name}: {error.strerror}") from None

    def _is_at_real_path(self) -> bool:
        return identity_of(self._real_path) == self.file.identity

    def _move_aside(self) -> None:
        """Separate an overwritten file from its WAL, which SQLite would otherwise write into it."""
        if self._is_at_real_path():
            self.set_aside = self._real_path.rename(numbered_name(self._real_path))
            with suppress(FileNotFoundError):
                side_file(self._real_path, "wal").rename(side_file(self.set_aside, "wal.old"))

    def _close_descriptors(self) -> None:
        """Close our descriptors, or defer that in `_unclosed` while a connection may be open."""
        # SQLite removes the WAL when the last connection closes, so no WAL means no connection.
        if hasattr(self, "file") and self._is_at_real_path():
            _unclosed.append((side_file(self._real_path, "wal"), self._descriptors))
        else:
            self._descriptors.close()
        for entry in [entry for entry in _unclosed if not entry[0].exists()]:
            _unclosed.remove(entry)
            entry[1].close()
