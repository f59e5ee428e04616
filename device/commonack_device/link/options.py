"""An agent's network options."""

from dataclasses import dataclass
from functools import cached_property

from commonack.errors import check_range
from commonack.net import addresses
from commonack.net.interfaces import named_interface

DEFAULT_SYNC_TIMEOUT = 30.0


@dataclass(frozen=True, kw_only=True)
class NetworkOptions:
    """How an agent reaches its station. Each field is the option of that name in docs/options.md.

    Raises InputError for a bad value.
    """

    station: str = addresses.DEFAULT_STATION
    delivery: str = "auto"
    group: str | None = None
    interface: str | None = None
    sync_timeout: float = DEFAULT_SYNC_TIMEOUT
    metrics: str | None = None

    def __post_init__(self) -> None:
        addresses.parse(self.station, "station")
        addresses.check_delivery(self.delivery)
        addresses.resolve_group(self.group)
        check_range("sync_timeout", self.sync_timeout, 0, 1_000_000)

    @cached_property
    def named_interface(self) -> str | None:
        """The interface that `interface` names, if any. Raises InputError.

        The result is cached, so that the interface may later vanish and return.
        """
        return named_interface(self.interface, addresses.resolve_group(self.group))
