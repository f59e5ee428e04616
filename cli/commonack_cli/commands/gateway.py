"""`commonack gateway`."""

from typing import Any

import click

from commonack.files.keyfile import load_key
from commonack.net.tasks import in_background, on_hangup, require_unix, stop_on_signals
from commonack.options.device import NetworkOptions
from commonack.options.settings import Values
from commonack_cli.command import Command, options
from commonack_cli.notices import (
    logger,
    run_in_service,
    show_metrics_address,
    show_status,
    with_incidents,
)

# The port that packet forwarders use by convention.
_DEFAULT_LISTEN = "127.0.0.1:1700"
_NETWORK = ("station", "delivery", "group", "interface", "sync_timeout", "metrics")
_COMMON = "key_file listen station gateways sf metrics"
_EXAMPLES = """
# Connect a packet forwarder on this machine to the station on it
commonack gateway --key-file network.key --sf 9
# Serve one gateway on the network, and nobody else
commonack gateway --key-file network.key --listen 0.0.0.0:1700 --gateways aa555a0000000001@192.0.2.7
"""


@click.command(cls=Command, common=_COMMON, examples=_EXAMPLES)
@options(
    *("key_file", "listen", "gateways", "region", "sf", "tx_power"),
    *_NETWORK,
    key_file={"help": "Any key of the network, to check frames before they are sent."},
    listen={"default": _DEFAULT_LISTEN, "help": "Where packet forwarders send."},
    sf={"default": 12, "help": "The frames' spreading factor, from 7 to 12."},
    sync_timeout={"default": 0.0},
)
def gateway(**values: Any) -> None:
    """Connect LoRa gateways to a station.

    It speaks the UDP protocol of Semtech's packet forwarder, and keeps each gateway within its
    duty cycle. It exits 2 if the station's frames can't be sent, and says what would fit.
    """
    require_unix("the gateway command")
    run_in_service(_run(values))


async def _run(values: Values) -> None:
    from commonack_relay.gateway.daemon import open_gateway
    from commonack_relay.gateway.settings import GatewaySettings

    settings = GatewaySettings.of(*(values[n] for n in ("region", "sf", "tx_power", "gateways")))
    network = NetworkOptions(**{name: values[name] for name in _NETWORK})
    key = load_key(values["key_file"])
    with stop_on_signals() as stop, on_hangup(lambda: None):
        async with open_gateway(key, settings, values["listen"], network) as daemon:
            logger.info(
                "listening for packet forwarders on %s; sending the frames of %s at SF%d on %g MHz",
                *(daemon.address, network.station, settings.sf, settings.region.downlink_mhz),
            )
            show_metrics_address(daemon.metrics_address)

            def status() -> str:
                totals = f"{daemon.core.uplinks:,} uplinks, {daemon.core.frames:,} frames"
                return with_incidents(totals, daemon.incidents)

            async with in_background(show_status(status)):
                await stop.wait()
    logger.info("stopped: %s", status())
