"""Keeping a station's socket on the address that `--listen` stands for."""

import logging

from commonack.errors import InputError, RunError
from commonack.net import receiver
from commonack.net.addresses import Address, reason
from commonack.net.resolver import Resolver
from commonack.problems import JobHealth

_logger = logging.getLogger("commonack")


class Listener:
    """Watches the listening socket's address, and replaces the socket when necessary.

    A socket whose address has gone gives no error, and simply receives nothing. It works again when
    the address returns. A new socket is needed only if a link-local address returns on a new
    interface, or `name` resolves to a different address.
    """

    def __init__(self, name: Address, socket: receiver.Receiver) -> None:
        self.socket = socket
        self.health = JobHealth(meanwhile="no uplink arrives meanwhile", recovery="listening again")
        self._resolver = Resolver(name._replace(port=socket.address.port), socket.address)

    def maintain(self, now: float) -> bool:
        """Check the address, and rebind if necessary. Returns whether the socket was replaced."""
        if self.health.problem:
            self._resolver.refresh_soon()
        self._resolver.poll(now)
        wanted = self._resolver.address or self.socket.address
        with self.health:
            try:
                if self._is_bound_to(wanted):
                    return False
                self.socket.replace(receiver.listening_socket(wanted))
            except InputError as error:
                raise RunError(error.problem) from None
            _logger.info("listening on %s", wanted)
            return True
        return False

    def _is_bound_to(self, address: Address) -> bool:
        """Whether the socket is bound to `address`, including its current IPv6 zone index.

        Raises RunError if this machine doesn't have the address.
        """
        try:
            with address.new_socket() as probe:
                probe.bind(address._replace(port=0).for_socket)
                host, _, *zone = probe.getsockname()
        except OSError as error:
            raise RunError(f"cannot listen on {address}: {reason(error)}") from None
        return (host, address.port, *zone) == self.socket.bound_to
