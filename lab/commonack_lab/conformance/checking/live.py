"""A check's link to a real device: a station's sockets, and the device's command if it has one."""

import asyncio
import logging
import os
import secrets
import signal
import subprocess
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from tempfile import TemporaryFile

from commonack.errors import InputError
from commonack.keys import DeviceKey, RootKey
from commonack.net.addresses import SocketAddress
from commonack.net.receiver import Receiver
from commonack.options.station import ServeOptions
from commonack.problems import LimitedWarnings
from commonack.wire import reception
from commonack.wire.downlink import read_downlink
from commonack.wire.kinds import Kind, kind_of
from commonack_basestation.core.values import Outgoing, Progress, Wait
from commonack_basestation.link.frame_sender import FrameSender
from commonack_basestation.link.link import open_sockets
from commonack_lab.conformance.checking.setup import Received
from commonack_lab.conformance.checking.verdicts import RestartError

# How many messages a new process gets at once, so that it is never idle between two.
_HEAD_START = 4
# How much of the end of its error output is searched for a last line.
_TAIL_BYTES = 400

_OTHER_SUBSCRIBER = (
    "a request for unicast is not signed by the device, so answering it needs the root key"
)

_logger = logging.getLogger("commonack")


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

    def exit(self) -> RestartError | None:
        status = self._process.poll() if self._process else None
        if status is None:
            return None
        if status == 0:
            return RestartError(None)
        how = f"status {status}"
        if status < 0:
            how = f"signal {-status} ({signal.strsignal(-status)})"
        descriptor = self._errors.fileno()
        tail = os.pread(descriptor, _TAIL_BYTES, max(os.fstat(descriptor).st_size - _TAIL_BYTES, 0))
        if lines := tail.decode(errors="replace").strip().splitlines():
            how += f", after printing: {lines[-1]}"
        return RestartError(f"its command ended with {how}")

    def close(self) -> None:
        self._kill()
        self._errors.close()

    def _kill(self) -> None:
        if self._process:
            with self._process, suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process = None
            self._errors.seek(0)
            self._errors.truncate()


class LiveLink:
    """A `DeviceLink` on sockets.

    Attributes:
        address: where it receives uplinks.
        group: where it multicasts frames, or None if it doesn't.
    """

    def __init__(
        self, socket: Receiver, frames: FrameSender, command: DeviceCommand | None
    ) -> None:
        self.address, self.group = str(socket.address), frames.group
        self._socket = socket
        self._frames = frames
        self._command = command
        self._warnings = LimitedWarnings()
        self._has_return_path = False
        frames.note_progress = self._note_progress

    def now(self) -> float:
        return asyncio.get_running_loop().time()

    async def receive(self, deadline: float) -> list[Received]:
        await self._socket.alarm.wait(deadline)
        received = []
        for datagram, time, source in self._socket.drain_timed():
            kind = kind_of(datagram)
            if kind is Kind.REPORT:
                # The gateway command has sent it, and not the device.
                self._socket.send(reception.ANSWER, source)
                continue
            if kind not in (Kind.REQUEST, Kind.PATH_RESPONSE):
                received.append(Received(datagram, time, source))
                continue
            try:
                self._frames.answer(datagram, source)
            except InputError:
                self._warnings.warn(_OTHER_SUBSCRIBER, _OTHER_SUBSCRIBER, time)
        return received

    async def send(self, datagrams: Sequence[bytes]) -> None:
        if datagrams:
            await self._frames.send(datagrams)

    def send_messages(self, datagrams: Sequence[bytes], to: SocketAddress) -> None:
        messages = [Outgoing(read_downlink(None, one).id, one, to) for one in datagrams]
        self._frames.send_downlinks(messages)

    def has_return_path(self) -> bool:
        return self._has_return_path

    def _note_progress(self, progress: Iterable[Progress]) -> None:
        self._has_return_path |= any(one.reason is Wait.UNCONFIRMED for one in progress)

    def offer_message(self) -> None:
        if self._command:
            self._command.offer_message()

    async def reset_device(self) -> bool:
        if self._command:
            self._command.restart()
        else:
            _logger.info("now reset the device, or cut its power and restore it")
        return self._command is not None

    def exit(self) -> RestartError | None:
        return self._command.exit() if self._command else None


@asynccontextmanager
async def open_link(
    key: RootKey | DeviceKey, options: ServeOptions, words: Sequence[str]
) -> AsyncIterator[LiveLink]:
    """Open the sockets, and start the command in `words` if there is one. Raises InputError."""
    async with AsyncExitStack() as stack:
        listener, frames = await stack.enter_async_context(open_sockets(key, options))
        command = stack.enter_context(closing(DeviceCommand(words))) if words else None
        if command:
            command.restart()
        yield LiveLink(listener.socket, frames, command)
