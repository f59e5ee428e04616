"""Sending frames to the group on one interface, which may vanish and return."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack

from commonack.errors import InputError
from commonack.incidents import SEND_ERRORS
from commonack.net.addresses import Address
from commonack.net.interfaces import Interface
from commonack.net.sender import Sender, send_to
from commonack.problems import JobHealth


class Multicaster:
    """Multicasts frames on one interface.

    A socket is tied to its interface's index, which changes if the interface is recreated, so a new
    socket is opened after any failure. `find_interface` raises InputError while the interface is
    missing.

    Attributes:
        has_worked: whether a socket was ever opened. Until then, failures are not reported to
            /health, since some networks have no multicast.
        outdated: set this to have the interface looked up again before the next frame.
    """

    def __init__(
        self,
        group: Address,
        find_interface: Callable[[], Interface],
        ttl: int,
        incidents: Counter[str],
    ) -> None:
        self.has_worked = self.outdated = False
        self.health = JobHealth(meanwhile="trying again each round", recovery="frames leave again")
        self._group = group
        self._find_interface = find_interface
        self._ttl = ttl
        self._incidents = incidents
        self._stack = AsyncExitStack()
        self._sender: Sender | None = None

    async def open(self) -> Sender:
        """Return the sender, opening its socket first if necessary. Raises InputError."""
        if self._sender is None:
            opening = send_to(self._group, self._incidents, self._find_interface(), self._ttl)
            self._sender = await self._stack.enter_async_context(opening)
            self.has_worked = True
        return self._sender

    async def close(self) -> None:
        self._sender = None
        await self._stack.aclose()

    async def send(self, frames: Sequence[bytes]) -> bool:
        """Multicast the frames. Returns whether they were sent without error."""
        if self.outdated:
            self.outdated = False
            await self.close()
        try:
            sender = await self.open()
        except InputError as error:
            if self.has_worked:
                self._incidents[SEND_ERRORS] += len(frames)
                self.health.fail(f"frames can't leave: {error.problem}")
            return False
        for frame in frames:
            await sender.send(frame)
        if failure := sender.take_failure():
            self.health.fail(f"frames can't leave: {failure}")
            await self.close()
        else:
            self.health.succeed()
        return not failure
