"""Writing to a pipe, a socket or a terminal: whether it has room, and what is still unread."""

import os
import select
import stat
import sys

# A pipe that polls as writable takes this many bytes atomically, without blocking. POSIX guarantees
# at least 512.
ATOMIC_BYTES: int = getattr(select, "PIPE_BUF", 512)


def wait_for_room(descriptor: int, seconds: float | None) -> bool:
    """Whether `descriptor` becomes writable within `seconds`. None waits for ever.

    Windows can't tell for a pipe, so there the answer is yes, and the write itself may wait.
    """
    if os.name == "nt":
        return True
    if not hasattr(select, "poll"):
        # Only as a fallback, since select() can't take a descriptor above 1023.
        return bool(select.select([], [descriptor], [], seconds)[1])
    room = select.poll()
    room.register(descriptor, select.POLLOUT)
    return bool(room.poll(None if seconds is None else 1000 * seconds))


def unread_bytes(descriptor: int) -> int:
    """What a pipe holds that no reader has taken. It is 0 for other files, and except on Linux."""
    if sys.platform != "linux" or not stat.S_ISFIFO(os.fstat(descriptor).st_mode):
        return 0
    import fcntl
    import termios

    return int.from_bytes(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)), sys.byteorder)
