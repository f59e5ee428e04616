"""A station's network options."""

from dataclasses import dataclass

from commonack.errors import check_integer
from commonack.net.addresses import check_delivery


@dataclass(frozen=True, kw_only=True)
class LinkOptions:
    """The settings of a station's sockets. Raises InputError for a bad value.

    Each field is the option of that name in docs/options.md.
    """

    listen: str
    delivery: str
    group: str | None
    interface: str | None
    ttl: int
    receive_buffer: int

    def __post_init__(self) -> None:
        check_delivery(self.delivery)
        check_integer("ttl", self.ttl, 0, 255)
        check_integer("receive_buffer", self.receive_buffer, 4096, 2**30 - 1)
