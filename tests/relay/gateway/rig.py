"""The gateway command without its sockets: the core behind Semtech's back end."""

import random

from commonack_relay.gateway.core import GatewayCore
from commonack_relay.gateway.settings import GatewaySettings
from tests.support import KEY


def new_core(sf=7, gateways=None, tx_power=None):
    settings = GatewaySettings.of("eu868", sf, tx_power, gateways)
    return GatewayCore(KEY.group, settings, random.Random(1))
