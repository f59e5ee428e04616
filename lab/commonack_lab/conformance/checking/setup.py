"""What a check is told of the device, and how it reaches it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from commonack.errors import check_range
from commonack.keys import DeviceKey, RootKey
from commonack.net.addresses import SocketAddress
from commonack.options.device import DeviceConfig
from commonack.wire import MAX_DATAGRAM
from commonack.wire.frame import check_mtu, check_round_ms
from commonack_lab.conformance.checking.verdicts import RestartError


@dataclass(frozen=True, kw_only=True)
class CheckSettings:
    """Raises InputError for a bad value.

    Attributes:
        device: the identifier to check, or None for the first that is heard.
        expected: how the device is said to be set up.
        mtu: the longest frame to send.
        patience: the seconds to wait for an uplink.
    """

    key: RootKey | DeviceKey
    device: int | None
    expected: DeviceConfig
    round_ms: int = 100
    mtu: int = MAX_DATAGRAM
    patience: float = 30

    def __post_init__(self) -> None:
        check_round_ms(self.round_ms)
        check_mtu(self.mtu)
        check_range("sync_timeout", self.patience, 0, 1_000_000)
        if self.device is not None:
            self.key.for_device(self.device)


class Received(NamedTuple):
    datagram: bytes
    time: float
    source: SocketAddress


class DeviceLink(Protocol):
    """A check's only contact with the world, so that tests can run one in virtual time."""

    def now(self) -> float: ...

    async def receive(self, deadline: float) -> list[Received]:
        """The waiting datagrams. If there are none, wait for some until `deadline`."""

    async def send(self, datagrams: Sequence[bytes]) -> None: ...

    def send_messages(self, datagrams: Sequence[bytes], to: SocketAddress) -> None:
        """Send downlink messages to an uplink's source, once that has passed a path check."""

    def has_return_path(self) -> bool:
        """Whether any downlink message has got past its path check."""

    def offer_message(self) -> None:
        """Give the device something to send, if it takes messages from us."""

    async def reset_device(self) -> bool:
        """Restart the device and return True, or ask a person to and return False."""

    def exit(self) -> RestartError | None:
        """What to raise if the device's command has ended. None if it runs, or there is none."""
