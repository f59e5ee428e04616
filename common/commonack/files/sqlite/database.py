"""Opening and reading a database, and checking that it is of the expected kind and version."""

import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from msgspec import Meta

from commonack.errors import InputError, RunError
from commonack.files.held_file import identity_of
from commonack.files.sqlite.side_files import check_wal, side_file

# How long to wait for another program's lock when opening a file.
BUSY_SECONDS_AT_START = 5
# Using a damaged file can raise any of these.
_FAILURES = (sqlite3.Error, UnicodeError, MemoryError, OSError)
# The columns that identify a message are hex text, because SQLite's integers end at 2^63. Rows are
# checked against these types when they are read, since users may edit the files.
DeviceColumn = Annotated[str, Meta(pattern=r"^[0-9a-fA-F]{1,16}\Z")]
BootColumn = Annotated[str, Meta(pattern=r"^[0-9a-fA-F]{1,10}\Z")]


class DatabaseFormat(NamedTuple):
    """A kind of database file. `magic` is its application_id, and `version` its user_version.

    `tables` holds the SQL statements that set up a blank file. `migrations` has a function for
    each earlier version, from 1, which turns a file of that version into one of the next. It gets
    a connection in a transaction, and the file's name for messages. `reserve` is the disk space, in
    bytes, that a writer holds for the WAL, so that it can still delete rows once the disk is full.
    """

    name: str
    magic: bytes
    version: int
    tables: Sequence[str]
    migrations: Sequence[Callable[[sqlite3.Connection, str], None]] = ()
    reserve: int = 0


class Database:
    """An open SQLite file. Its methods raise RunError, with the file's name and SQLite's reason."""

    def __init__(self, connection: sqlite3.Connection, name: str) -> None:
        self.name = name
        self.closed = False
        self._connection = connection

    def read(self, query: str, *values: object) -> list[Any]:
        with self._failing_to("read"):
            return self._connection.execute(query, values).fetchall()

    @contextmanager
    def transaction(self, *, sync: bool) -> Iterator[sqlite3.Connection]:
        """An atomic write. Once committed it survives a kill, and with `sync` a power cut too."""
        connection = self._connection
        with self._failing_to("write"):
            connection.execute(f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}")
            with connection:
                connection.execute("BEGIN IMMEDIATE")
                yield connection

    @contextmanager
    def _failing_to(self, action: str) -> Iterator[None]:
        try:
            yield
        except _FAILURES as error:
            raise RunError(f"cannot {action} {self.name}: {_reason(error)}") from None


@contextmanager
def open_for_reading(path: str | os.PathLike[str], format: DatabaseFormat) -> Iterator[Database]:
    """Open a file as it is, in any version, even while it is being written. Raises InputError."""
    file = locate(path, format)
    if not file.exists():
        raise InputError(f"cannot read {path}: No such file or directory")
    # SQLite needs -wal and -shm files even to read, and can't create them in a read-only folder,
    # such as a backup. There, a file without a WAL is opened as immutable.
    at_rest = not os.access(file.parent, os.W_OK) and not side_file(file, "wal").exists()
    with ExitStack() as stack:
        with as_input_error(path, format):
            mode = "mode=ro&immutable=1" if at_rest else "mode=ro"
            connection = stack.enter_context(connect(file, mode, BUSY_SECONDS_AT_START))
            if not read_version(connection, path, format):
                raise InputError(f"{path} is empty, not a commonack {format.name}")
        yield Database(connection, f"the {format.name} {path}")


@contextmanager
def open_as_guest(path: str | os.PathLike[str], format: DatabaseFormat) -> Iterator[Database]:
    """Open a daemon's file for small writes, whether or not the daemon runs. Raises InputError.

    The file is neither made nor upgraded. A misspelt path would take the writes unnoticed, and an
    older daemon could no longer open an upgraded file.
    """
    file = locate(path, format)
    if not (identity := identity_of(file)):
        raise InputError(f"there is no {format.name} {path}; a first start with it makes one")
    with ExitStack() as stack:
        with as_input_error(path, format):
            connection = stack.enter_context(connect(file, "mode=rw", BUSY_SECONDS_AT_START))
            connection.execute("PRAGMA fullfsync = ON")
            if read_version(connection, path, format) < format.version:
                raise InputError(
                    f"the {format.name} {path} is empty or from an earlier release; "
                    "a start of this release with it brings it up to date"
                )
        yield Database(connection, f"the {format.name} {path}")
        if identity_of(file) != identity:
            raise RunError(f"{path} was moved or replaced meanwhile; check what it holds now")


def locate(path: str | os.PathLike[str], format: DatabaseFormat) -> Path:
    """The database's real path. Raises InputError if what is there is not safe to open."""
    file = Path(os.path.realpath(path))
    with as_input_error(path, format):
        if path == "-" or (file.exists() and not file.is_file()):
            raise InputError(f"a {format.name} must be a regular file, and {path} is not")
        # SQLite takes a file of one byte for an empty one, and would overwrite it.
        if file.exists() and file.stat().st_size == 1:
            raise InputError(f"{path} is not a commonack {format.name}")
        check_wal(file, f"the {format.name} {path}")
    return file


def connect(file: Path, mode: str, patience: float) -> closing[sqlite3.Connection]:
    uri = f"{file.as_uri()}?{mode}"
    return closing(sqlite3.connect(uri, timeout=patience, isolation_level=None, uri=True))


def read_version(connection: sqlite3.Connection, path: object, format: DatabaseFormat) -> int:
    """The file's version, or 0 if it is blank. Raises InputError for another or a later format."""
    magic, version, tables = connection.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master)"
        " FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if not (magic or version or tables):
        return 0
    if magic != int.from_bytes(format.magic):
        raise InputError(f"{path} is a database, but not a commonack {format.name}")
    if not 1 <= version <= format.version:
        raise InputError(f"{path} is a version {version} {format.name}; upgrade commonack")
    return int(version)


@contextmanager
def as_input_error(path: object, format: DatabaseFormat) -> Iterator[None]:
    """Turn errors in opening a database into InputError: at start-up, the user must fix them."""
    try:
        yield
    except RunError as error:
        raise InputError(str(error)) from None
    except _FAILURES as error:
        raise InputError(f"cannot open the {format.name} {path}: {_reason(error)}") from None


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error) or "it is damaged, or memory ran out"
