"""`commonack basestation`."""

from contextlib import closing
from pathlib import Path

import click

from commonack.channels import FleetUplink
from commonack.errors import InputError
from commonack.files.appender import STDOUT
from commonack.files.keyfile import load_key
from commonack.files.worker import Worker
from commonack.keys import DeviceKey, RootKey
from commonack.net.status import page_url
from commonack.net.tasks import in_background, on_hangup, require_unix, stop_on_signals
from commonack.options import settings
from commonack.options.given import Given
from commonack.options.option import field_names
from commonack.options.presets import AUTO
from commonack.options.station import ServeOptions, StationConfig
from commonack.schemes import SCHEMES
from commonack_basestation.daemon import BaseStation
from commonack_basestation.delivery.collector import Deliver, open_output
from commonack_basestation.start import open_station
from commonack_cli import notices
from commonack_cli.command import Command, has_fleets, options
from commonack_cli.notices import logger

_COMMON = "key_file listen scheme ack_bits round_ms output store metrics"
_EXAMPLES = """
# Print the messages of devices on this machine
commonack basestation --key-file network.key
# Serve other machines too, and store each message before its ACK
commonack basestation --key-file network.key --listen 0.0.0.0:17440 --store messages.db
"""


@click.command(cls=Command, common=_COMMON, examples=_EXAMPLES, reads_as_simulate=has_fleets)
@options(
    "key_file",
    *field_names(StationConfig),
    "repair",
    "output",
    *field_names(ServeOptions),
    repair={"help": "Accepted so that both sides can share flags; a station always takes part."},
    output={"default": STDOUT},
    scheme={"metavar": "NAME", "help": f"How a frame encodes its ACKs: {', '.join(SCHEMES)}."},
    ack_bits={
        "help": f"A round's payload bits, a multiple of 8.  [default: {StationConfig.ack_bits}]"
    },
)
def basestation(given: Given) -> None:
    """Run a base station until SIGINT or SIGTERM.

    It appends to --output and --log, so a restart loses nothing in them, and its files may be
    rotated at any time. SIGHUP reopens them, and reads --deny again. A new key needs a restart.
    """
    require_unix("a station")
    settings.check_files(given, settings.files_named(given, "store", "pcap", "output", "log"))
    if given["ack_bits"] == AUTO:
        raise InputError(
            "a station doesn't know its load; give it the B that `commonack plan` finds",
            option="ack_bits",
        )
    config, *others = settings.station_configs(given)
    if others:
        raise InputError("a station runs one scheme; `run` compares several", option="scheme")
    fleets = _fleet_uplinks(given)
    key = load_key(given["key_file"])
    # Opening a named pipe waits for its reader, so it is done while signals still end the process.
    with open_output(given["output"], exclusive=True) as deliver:
        notices.run_in_service(_serve(given, key, deliver, config, fleets))


def _fleet_uplinks(given: Given) -> list[FleetUplink]:
    if not given.fleets:
        return []
    # Imported here, since only a station that emulates fleets' links has to know of devices.
    from commonack_device.fleets import named_fleets, uplinks_of

    return uplinks_of(named_fleets(given))


async def _serve(
    given: Given,
    key: RootKey | DeviceKey,
    deliver: Deliver,
    config: StationConfig,
    fleets: list[FleetUplink],
) -> None:
    serving = ServeOptions(**given.arguments_for(ServeOptions))
    with stop_on_signals() as stop, closing(Worker("key check")) as worker:
        async with open_station(key, deliver, config, serving, fleets) as station:

            def status() -> str:
                return notices.with_incidents(f"{station.delivered:,} delivered", station.incidents)

            def reload() -> None:
                station.reload()
                worker.submit(_check_key_file, given["key_file"], key)

            with on_hangup(reload):
                _announce(station, config, given["delivery"])
                async with in_background(notices.show_status(status)):
                    await stop.wait()
    logger.info("stopped after %s rounds: %s", f"{station.rounds:,}", status())
    notices.require_published(station.incidents)


def _check_key_file(path: str, key: RootKey | DeviceKey) -> None:
    """Finish a SIGHUP by saying whether the key in use is still the file's."""
    problem = None
    try:
        # A key that came from a pipe can't be read again.
        if not Path(path).is_fifo() and load_key(path) != key:
            problem = f"{path} has another key now"
    except InputError as error:
        problem = str(error)
    if problem:
        logger.warning("%s; the old key stays in use until the station is restarted", problem)
    logger.info("SIGHUP: rotated files are opened again, and any --deny is read again")


def _announce(station: BaseStation, config: StationConfig, delivery: str) -> None:
    logger.info(
        "listening on %s; sending %s ACKs of %s%d bits to %s every %d ms",
        station.address,
        config.scheme,
        "up to " if config.hold_fp else "",
        config.ack_bits,
        _audience(station.group, delivery),
        config.round_ms,
    )
    if station.metrics_address:
        logger.info("the live page is at %s", page_url(station.metrics_address))
    notices.show_metrics_address(station.metrics_address)


def _audience(group: str | None, delivery: str) -> str:
    if group is None:
        return "subscribers"
    return group if delivery == "multicast" else f"{group} and any subscribers"
