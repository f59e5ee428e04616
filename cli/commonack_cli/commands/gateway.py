"""`commonack gateway`."""

from importlib.util import find_spec
from typing import TYPE_CHECKING

import click

from commonack.errors import InputError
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

if TYPE_CHECKING:
    from commonack.net.mqtt_broker import Broker

# The port that packet forwarders use by convention.
_DEFAULT_LISTEN = "127.0.0.1:1700"
_COMMON = "key_file listen chirpstack station gateways sf metrics"
_BROKER_OPTIONS = "topic_prefix", "mqtt_client_id", "mqtt_ca", "mqtt_cert", "mqtt_key"
_EXAMPLES = """
# Connect a packet forwarder on this machine to a station with --ack-bits 360 --round-ms 8000
commonack gateway --key-file network.key --sf 9
# Serve one gateway on the network and nobody else, at SF12, for a station with --round-ms 28200
commonack gateway --key-file network.key --listen 0.0.0.0:1700 --gateways aa555a0000000001@192.0.2.7
# Share a gateway with ChirpStack, and take at most half its duty cycle, in rounds of 8000 ms
commonack gateway --key-file network.key --chirpstack mqtt://127.0.0.1 --sf 9 --max-duty 0.05
"""


@click.command(cls=Command, common=_COMMON, examples=_EXAMPLES)
@options(
    "key_file",
    "listen",
    "gateways",
    "region",
    "sf",
    "tx_power",
    "max_duty",
    "send_window",
    "chirpstack",
    *_BROKER_OPTIONS,
    *field_names(NetworkOptions),
    key_file={"help": "Any key of the network, to check frames before they are sent."},
    listen={"default": _DEFAULT_LISTEN, "help": "Where packet forwarders send."},
    sf={"default": 12, "help": "The frames' spreading factor, from 7 to 12."},
    send_window={"help": "The devices' send window, which the gateways' turns leave room for."},
    mqtt_client_id={"help": "The command's name at the broker.  [default: random]"},
    sync_timeout={"default": 0.0},
)
def gateway(given: Given) -> None:
    """Connect LoRa gateways to a station.

    It speaks the UDP protocol of Semtech's packet forwarder, or with --chirpstack shares the
    gateways of a LoRaWAN server. It keeps each gateway within its duty cycle. It exits 2 if the
    station's frames can't be sent, and says what would fit.
    """
    require_unix("the gateway command")
    notices.run_in_service(_run(given))


def _broker(given: Given, settings: GatewaySettings) -> "Broker | None":
    """The broker of --chirpstack, if that is given. Raises InputError."""
    if given["chirpstack"] is None:
        for name in filter(given.is_explicit, _BROKER_OPTIONS):
            raise InputError("applies only with --chirpstack", option=name)
        return None
    if given.is_explicit("listen"):
        raise InputError("doesn't apply with --chirpstack", option="listen")
    if any(settings.allowed.values()):
        raise InputError("a broker hides gateways' addresses; list only EUIs", option="gateways")
    if not (find_spec("chirpstack_api") and find_spec("paho")):
        problem = "needs the extra of that name: pip install 'commonack[chirpstack]'"
        raise InputError(problem, option="chirpstack")
    from commonack.net.mqtt_broker import TlsFiles, parse_broker

    files = TlsFiles(given["mqtt_ca"], given["mqtt_cert"], given["mqtt_key"])
    broker = parse_broker(
        given["chirpstack"], "default", given["mqtt_client_id"], files, "chirpstack"
    )
    if not settings.allowed:
        logger.warning("every gateway at the broker will send frames; --gateways chooses some")
    return broker


async def _run(given: Given) -> None:
    settings = GatewaySettings.of(
        region=given["region"],
        sf=given["sf"],
        tx_power=given["tx_power"],
        gateways=given["gateways"],
        max_duty=given["max_duty"],
        send_window=given["send_window"],
        topic_prefix=given["topic_prefix"],
    )
    broker = _broker(given, settings)
    network = NetworkOptions(**given.arguments_for(NetworkOptions))
    key = load_key(given["key_file"])
    with stop_on_signals() as stop:
        async with open_gateway(key, settings, broker or given["listen"], network) as daemon:
            logger.info(
                "%s %s; sending the frames of %s at SF%d on %g MHz",
                "reaching gateways through" if broker else "listening for packet forwarders on",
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
