"""The command that is the device under test: starting it, feeding it messages, and ending it."""

import os
import secrets
import signal
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from tempfile import TemporaryFile

from commonack.errors import InputError
from commonack_lab.conformance.checking.setup import Exit

# The messages that a new process gets at once, so that it is never idle between two.
_HEAD_START = 4
# How much of the end of its error output is searched for a last line.
_TAIL_BYTES = 400


class DeviceCommand:
    """Runs a command in a process group of its own, so that a shell's children end with it.

    Each line of its standard input is a message, for a device that takes them so.
    """

    def __init__(self, words: Sequence[str]) -> None:
        self._words = words
        self._process: subprocess.Popen[bytes] | None = None
        self._errors = TemporaryFile()  # noqa: SIM115, since `close` closes it

    def restart(self) -> None:
        """Kill the command, as a power cut would, and start it. Raises InputError."""
        self._kill()
        try:
            self._process = subprocess.Popen(
                self._words,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=self._errors,
                start_new_session=True,
            )
        except OSError as error:
            raise InputError(f"cannot run {self._words[0]}: {error.strerror}") from None
        assert self._process.stdin
        os.set_blocking(self._process.stdin.fileno(), False)
        for _ in range(_HEAD_START):
            self.offer_message()

    def offer_message(self) -> None:
        # The pipe may be full or closed, since many devices make their own messages.
        with suppress(OSError):
            if self._process and self._process.stdin:
                self._process.stdin.write(f"check {secrets.token_hex(4)}\n".encode())

    def exit(self) -> Exit | None:
        status = self._process.poll() if self._process else None
        if status is None:
            return None
        if status == 0:
            return Exit(None)
        how = (
            f"status {status}" if status > 0 else f"signal {-status} ({signal.strsignal(-status)})"
        )
        return Exit(f"its command ended with {how}{self._last_words()}")

    def close(self) -> None:
        self._kill()
        self._errors.close()

    def _last_words(self) -> str:
        descriptor = self._errors.fileno()
        tail = os.pread(descriptor, _TAIL_BYTES, max(os.fstat(descriptor).st_size - _TAIL_BYTES, 0))
        lines = tail.decode(errors="replace").strip().splitlines()
        return f", after printing: {lines[-1]}" if lines else ""

    def _kill(self) -> None:
        if self._process:
            with self._process, suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process = None
            self._errors.seek(0)
            self._errors.truncate()
