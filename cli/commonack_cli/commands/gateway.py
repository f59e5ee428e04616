"""`commonack gateway`."""

import click

from commonack.files.keyfile import load_key
from commonack.net.tasks import in_background, require_unix, stop_on_signals
from commonack.options.device import NetworkOptions
from commonack.options.given import Given
from commonack.options.option import field_names
from commonack_cli import notices
from commonack_cli.command import Command, options
from commonack_cli.notices import logger
from commonack_relay.gateway.daemon import open_gateway
from commonack_relay.gateway.settings import GatewaySettings

# The port that packet forwarders use by convention.
_DEFAULT_LISTEN = "127.0.0.1:1700"
_COMMON = "key_file listen station gateways sf metrics"
_EXAMPLES = """
# Connect a packet forwarder on this machine to the station on it
commonack gateway --key-file network.key --sf 9
# Serve one gateway on the network, and nobody else
commonack gateway --key-file network.key --listen 0.0.0.0:1700 --gateways aa555a0000000001@192.0.2.7
"""


@click.command(cls=Command, common=_COMMON, examples=_EXAMPLES)
@options(
    "key_file",
    "listen",
    "gateways",
    "region",
    "sf",
    "tx_power",
    *field_names(NetworkOptions),
    key_file={"help": "Any key of the network, to check frames before they are sent."},
    listen={"default": _DEFAULT_LISTEN, "help": "Where packet forwarders send."},
    sf={"default": 12, "help": "The frames' spreading factor, from 7 to 12."},
    sync_timeout={"default": 0.0},
)
def gateway(given: Given) -> None:
    """Connect LoRa gateways to a station.

    It speaks the UDP protocol of Semtech's packet forwarder, and keeps each gateway within its
    duty cycle. It exits 2 if the station's frames can't be sent, and says what would fit.
    """
    require_unix("the gateway command")
    notices.run_in_service(_run(given))


async def _run(given: Given) -> None:
    settings = GatewaySettings.of(
        given["region"], given["sf"], given["tx_power"], given["gateways"]
    )
    network = NetworkOptions(**given.arguments_for(NetworkOptions))
    key = load_key(given["key_file"])
    with stop_on_signals() as stop:
        async with open_gateway(key, settings, given["listen"], network) as daemon:
            logger.info(
                "listening for packet forwarders on %s; sending the frames of %s at SF%d on %g MHz",
                daemon.address,
                network.station,
                settings.sf,
                settings.region.downlink_mhz,
            )
            notices.show_metrics_address(daemon.metrics_address)

            def status() -> str:
                totals = f"{daemon.core.uplinks:,} uplinks, {daemon.core.frames:,} frames"
                return notices.with_incidents(totals, daemon.incidents)

            async with in_background(notices.show_status(status)):
                await stop.wait()
    logger.info("stopped: %s", status())
