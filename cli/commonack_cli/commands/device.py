"""`commonack device`."""

import asyncio
from collections.abc import Sequence
from contextlib import AsyncExitStack, ExitStack

import click

from commonack.errors import InputError, RunError, check_integer
from commonack.files.appender import STDOUT, JsonLines
from commonack.files.keyfile import load_key
from commonack.ids import format_device
from commonack.keys import DeviceKey, RootKey
from commonack.net.tasks import in_background, on_hangup, require_unix, stop_on_signals, until
from commonack.options import settings
from commonack.options.device import ConnectOptions, DeviceConfig, NetworkOptions, TrafficOptions
from commonack.options.given import Given, Origin
from commonack.options.option import field_names
from commonack_cli import notices
from commonack_cli.command import Command, has_fleets, options
from commonack_cli.notices import logger
from commonack_device.agent import (
    Agent,
    open_agent,
    receive_for_fleets,
    reopen_files,
    state_at,
    wind_down,
)
from commonack_device.fleets import ONE_AIR, FleetSettings, fleets_of_agent, log_readings
from commonack_device.receiving import append_to
from commonack_device.stdin import StdinRelay
from commonack_device.traffic.options import (
    device_range,
    file_traffic,
    message_source,
    random_traffic,
    states_traffic,
)
from commonack_device.traffic.sources import MAX_DEVICES, Replay, Traffic, devices_of

_COMMON = "key_file station stdin devices arrivals max_tx repair state receive"
_EXAMPLES = """
# Send one message as a real device, and print its outcome
echo hello | commonack device --key-file sensor.key --stdin
# Print the station's messages to a device that sends none, and asks every 5 seconds
commonack device --key-file sensor.key --receive - --poll 5
# Emulate 500 devices that lose a tenth of the frames
commonack device --key-file network.key --devices 500 --downlink erasure:0.1
# Run one fleet of a scenario, whose station reads the same file
commonack device --key-file network.key --scenario examples/three-fleets.toml --fleet far
"""


@click.command(cls=Command, common=_COMMON, examples=_EXAMPLES, reads_as_simulate=has_fleets)
@options(
    "key_file",
    *field_names(ConnectOptions),
    "id",
    *field_names(TrafficOptions),
    "stdin",
    "receive",
    "fleet",
    "container",
    *field_names(DeviceConfig),
    id={"help": "The first device's identifier, decimal or 0x hex.  [default: random]"},
    scheme={"default": None, "help": "Plug-ins whose frames to accept, besides the built-in ones."},
    devices={"default": 1},
    rounds={"default": None, "help": "Rounds of new messages.  [default: endless]"},
)
def device(given: Given) -> None:
    """Run one device or many, until their messages are settled.

    Messages are random, or come from --traffic or --stdin. With --stdin it prints each line's
    outcome as JSON, in input order. A scenario's fleets have the defaults of simulate.

    With --poll it sends only the messages that options ask for, and runs until it is stopped or its
    --rounds are over.
    """
    require_unix("a device agent")
    if message_source(given) == "stdin" and given["log"] == STDOUT:
        raise InputError("--stdin answers on standard output, so give a file", option="log")
    if given["receive"] == given["log"] == STDOUT:
        raise InputError("--receive writes to standard output, so give a file", option="log")
    settings.check_files(given, settings.files_named(given, "state", "log", "receive"))
    if (
        given["wait_for_station"]
        and given.origin("sync_timeout") == Origin.FLAG
        and given["sync_timeout"]
    ):
        raise InputError(
            "doesn't apply, since --wait-for-station waits for ever", option="sync_timeout"
        )
    if given["container"] is not None:
        check_integer("container", given["container"], 1, MAX_DEVICES)
    fleets: Sequence[FleetSettings]
    if given.fleets:
        fleets = fleets_of_agent(given)
        key = load_key(given["key_file"])
        devices = [devices_of(fleet.traffic) for fleet in fleets]
        if isinstance(key, DeviceKey) and len(fleets) > 1:
            raise InputError("several fleets need the network's root key", option="key_file")
        _check_key(key, devices[0])
    else:
        if given["fleet"] is not None:
            raise InputError("needs a --scenario with tables like [fleets.NAME]", option="fleet")
        config = settings.device_config(given)
        key = load_key(given["key_file"])
        identifiers, traffic = _devices_and_traffic(given, key)
        fleets, devices = [FleetSettings(config, traffic)], [identifiers]
        if config.radio and (given["container"] or 1) > 1:
            logger.warning("%s, so each container is a cell of its own", ONE_AIR)
    if _polls(fleets) and given["receive"] is None:
        raise InputError("applies only with --receive", option="poll")
    log_readings(given, fleets)
    notices.run_in_service(_run(given, key, fleets, devices))


def _devices_and_traffic(given: Given, key: RootKey | DeviceKey) -> tuple[range, Traffic | None]:
    """What a command without fleets runs. Standard input is no traffic."""
    source, first, container = message_source(given), given["id"], given["container"]
    if first is None and isinstance(key, DeviceKey):
        first = key.device
    devices = device_range(given, first, at_random=container is None)
    if container and source != "traffic":
        devices = device_range(given, devices[0] + (container - 1) * len(devices), at_random=False)
    _check_key(key, devices)
    if given["poll"] is not None and not states_traffic(given):
        return devices, Replay([])
    if source == "traffic":
        return devices, file_traffic(given, None if first is None else devices)
    return devices, random_traffic(given, devices) if source == "poisson" else None


def _polls(fleets: Sequence[FleetSettings]) -> bool:
    return any(fleet.config.poll is not None for fleet in fleets)


def _check_key(key: RootKey | DeviceKey, devices: Sequence[int]) -> None:
    """Fail early if the key can't serve them all: a device's key serves only that device."""
    for end in devices[0], devices[-1]:
        key.for_device(end)


async def _run(
    given: Given,
    key: RootKey | DeviceKey,
    fleets: Sequence[FleetSettings],
    devices: Sequence[Sequence[int]],
) -> None:
    """`devices` has each fleet's identifiers."""
    network = NetworkOptions(**given.arguments_for(NetworkOptions))
    with ExitStack() as stack:
        stop = stack.enter_context(stop_on_signals())
        state = stack.enter_context(state_at(given["state"]))
        relay = None
        if fleets[0].traffic is None:
            relay = StdinRelay(devices[0], stack.enter_context(JsonLines(STDOUT, urgent=True)))
            # The agent settles every message however it ends, so answer the remaining lines then.
            stack.callback(relay.close)
        received = given["receive"] and stack.enter_context(JsonLines(given["receive"]))
        async with (
            open_agent(key, fleets, network, state, given["log"]) as agent,
            AsyncExitStack() as tasks,
        ):
            if relay:
                relay.attach(agent)
            if received:
                messages = receive_for_fleets(agent, devices)
                await tasks.enter_async_context(in_background(append_to(received, messages)))
            senders = ", ".join(map(_describe, fleets, devices))
            logger.info("%s sending to %s", senders, given["station"])
            notices.show_metrics_address(agent.metrics_address)
            if agent.resumed:
                logger.info("messages resumed from %s: %d", given["state"], len(agent.resumed))

            def status() -> str:
                totals = f"{agent.acked:,} acknowledged, {agent.gave_up:,} given up"
                return notices.with_incidents(totals, agent.incidents)

            stays = _polls(fleets) and not given.is_explicit("rounds")
            with on_hangup(lambda: reopen_files(agent)):
                async with in_background(notices.show_status(status)):
                    finished = await until(stop, _send_all(agent, relay, then_stay=stays))
                    if not finished:
                        await wind_down(agent)
    logger.info("%s: %s", "done" if finished else "stopped", status())
    if state is not None and len(state):
        logger.info("messages kept in %s for the next start: %d", given["state"], len(state))
    if relay and relay.refused:
        raise InputError(f"lines too long to send: {relay.refused}")
    if finished and agent.gave_up and not agent.acked:
        raise RunError(
            "nothing was acknowledged; check --station, that no other station has this --group, "
            "the channel models, and the station's warnings of late uplinks"
        )


async def _send_all(agent: Agent, relay: StdinRelay | None, *, then_stay: bool) -> None:
    if relay:
        await relay.run(agent)
    await agent.drain()
    if then_stay:
        await asyncio.Event().wait()


def _describe(fleet: FleetSettings, devices: Sequence[int]) -> str:
    first = f"0x{format_device(devices[0])}"
    if isinstance(fleet.traffic, Replay) and fleet.traffic.schedule:
        text = f"{len(devices_of(fleet.traffic)):,} replayed devices"
    else:
        text = f"{len(devices):,} devices from {first}" if len(devices) > 1 else f"device {first}"
    return f"{text} ({fleet.name})" if fleet.name else text
