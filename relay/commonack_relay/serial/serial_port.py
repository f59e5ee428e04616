"""Opening a serial port with pyserial, and saying why if that fails."""

import errno
import os
from typing import TYPE_CHECKING

from commonack.errors import InputError

if TYPE_CHECKING:
    from serial import Serial

# The slowest standard speed, and the most that a driver can be asked for.
_SLOWEST, _FASTEST = 50, 2**31 - 1
_IN_USE = "it is in use by another program"
_REASONS = {errno.EAGAIN: _IN_USE, errno.EBUSY: _IN_USE, errno.ENOTTY: "it is no serial port"}


def check_baud(baud: int) -> None:
    """Raise InputError for a speed that no port has. Others are for the port's driver to judge."""
    if not _SLOWEST <= baud <= _FASTEST:
        raise InputError(f"a serial port has no speed {baud}; try 115200", option="baud")


def open_serial_port(name: str, baud: int) -> "Serial":
    """Open a port, locked and raw: 8 data bits, no parity, 1 stop bit and no flow control.

    Whatever settings another program has left are replaced. Raises InputError.
    """
    try:
        from serial import Serial
    except ImportError as error:
        raise InputError(f"cannot open {name}: this Python has no module {error.name}") from None
    try:
        return Serial(name, baud, exclusive=True)
    except (ValueError, NotImplementedError):
        raise InputError(f"{name} has no speed {baud}; try 115200", option="baud") from None
    except Exception as error:
        # pyserial lets some termios errors through, and those are not OSErrors.
        raise InputError(f"cannot open {name}: {_reason(error)}") from None


def _reason(error: BaseException) -> str:
    """A short reason for a failure, found by errno, since pyserial's own message is long."""
    for candidate in (error, error.__context__):
        if candidate and candidate.args and isinstance(number := candidate.args[0], int):
            return _REASONS.get(number) or os.strerror(number)
    return str(error)
