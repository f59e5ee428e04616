"""The gateway command without its sockets: the core behind Semtech's back end."""

import random
from typing import NamedTuple

from commonack_relay.gateway.core import GatewayCore
from commonack_relay.gateway.semtech import SemtechServer
from commonack_relay.gateway.settings import GatewaySettings
from tests.support import KEY


class Reaction(NamedTuple):
    answers: list
    uplinks: list
    news: tuple | None
    receptions: list


class SemtechCore(GatewayCore):
    """Its calls return the datagrams for the gateways, each with its address."""

    def __init__(self, settings):
        super().__init__(
            KEY.group, settings.region, settings.sf, settings.dbm, settings.send_window
        )
        self._sent = []
        self._server = SemtechServer(self, settings, self._send, random.Random(1))

    @property
    def deadline(self):
        return self.transmitter.deadline

    def from_gateway(self, datagram, source, now):
        self._sent = []
        uplinks, receptions, news = self._server.from_gateway(datagram, source, now)
        return Reaction(self._sent, list(uplinks), news, [one for one, _ in receptions])

    def poll(self, now):
        self._sent = []
        for request in self.transmitter.take_due(now):
            self._server.transmit(request, now)
        return self._sent

    def _send(self, datagram, address):
        self._sent.append((datagram, address))


def new_settings(sf=7, gateways=None, tx_power=None, region="eu868", **more):
    return GatewaySettings.of(region, sf, tx_power, gateways, **more)


def new_core(*arguments, **settings):
    return SemtechCore(new_settings(*arguments, **settings))
