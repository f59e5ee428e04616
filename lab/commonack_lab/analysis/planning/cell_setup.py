"""A plan for a cell, written out for the real station, the gateway command and a C device."""

import math
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import fields

from commonack.lora.cell import Cell
from commonack.lora.downlink import Downlink
from commonack.lora.regions import DEFAULT_REGION
from commonack.options.device import DeviceConfig
from commonack.options.option import as_flags
from commonack.options.station import StationConfig
from commonack.schemes.base import DEFAULT_MAX_FP
from commonack_device.emulation.lora_medium import LISTEN_MARGIN
from commonack_lab.analysis.planning.plan import CellSetup

_KEY_FILE = {"key_file": "network.key"}
# The station's options that only describe a model.
_MODELLED = ("uplink", "airtime", "seed")


def setup_for(
    station: StationConfig, cell: Cell, frames: Downlink, fleets: Mapping[str | None, DeviceConfig]
) -> CellSetup:
    """`station` and each of the `fleets` must have the values that the plan has chosen."""
    of_station = {"scheme": station.scheme, "ack_bits": station.ack_bits}
    for field in fields(station):
        value = getattr(station, field.name)
        if field.name not in _MODELLED and value != field.default:
            of_station[field.name] = value
    region = next(iter(fleets.values())).region
    dbm = min(max(math.ceil(cell.gateway_dbm), 0), cell.region.most_dbm)
    of_gateway: dict[str, object] = {"sf": frames.sf, "tx_power": dbm}
    if region != DEFAULT_REGION:
        of_gateway["region"] = region
    if cell.region.downlink_duty < cell.region.legal_duty:
        of_gateway["max_duty"] = cell.region.downlink_duty
    if widest := max(config.send_window or 0 for config in fleets.values()):
        of_gateway["send_window"] = widest
    lines = [_radio_comment(cell, frames)]
    for name, config in fleets.items():
        lines += [f"/* The fleet {name}: */"] if name else []
        lines += _c_settings(config, cell, frames)
    return CellSetup(
        station=shlex.join(["commonack", "basestation", *as_flags(_KEY_FILE | of_station)]),
        gateway=shlex.join(["commonack", "gateway", *as_flags(_KEY_FILE | of_gateway)]),
        device="\n".join(lines),
    )


def _radio_comment(cell: Cell, frames: Downlink) -> str:
    """How firmware sets its radio. It can judge its own level by the frames that it hears."""
    region = cell.region
    lines = [
        f"/* Listen at SF{frames.sf} and {region.downlink_khz} kHz on {region.downlink_mhz:g} MHz. "
        f"Send with {cell.power_dbm:g} dBm on any of {cell.channels} channels, at"
    ]
    if cell.uplink_sf:
        return f"{lines[0]} SF{cell.uplink_sf}. */"
    *lower, highest = region.longest_uplinks
    advantage = cell.gateway_dbm - cell.power_dbm
    levels = (f"SF{sf} {cell.least_level(sf) + advantage:g}" for sf in lower)
    lines += [
        " * the lowest spreading factor whose dBm the frames' mean signal reaches:",
        f" * {', '.join(levels)}, or else SF{highest}. */",
    ]
    return "\n".join(lines)


def _c_settings(config: DeviceConfig, cell: Cell, frames: Downlink) -> Iterator[str]:
    """Statements for the names of docs/c-device.md. They go before `commonack_init`."""
    yield f"config.max_tx = {config.max_tx};"
    if config.repair:
        yield f"config.confirm_bits = {math.ceil(-math.log2(config.confirm))};"
    if config.max_fp != DEFAULT_MAX_FP:
        # Rounded down, so that the device takes every frame that the station may send.
        yield f"config.max_fp_bits = {max(math.floor(-math.log2(config.max_fp)), 1)};"
    if config.tag_bytes != StationConfig.tag_bytes:
        yield "config.accept_short_tags = true;"
    if config.keyed_only:
        yield "config.keyed_only = true;"
    if config.sleep:
        yield f"radio.listen_ms = {math.ceil(1000 * (frames.span + LISTEN_MARGIN))};"
    yield f"radio.clock_ppm = {math.ceil(cell.clock_ppm)};"
    if cell.duty < 1:
        yield f"radio.duty_divisor = {math.ceil(1 / cell.duty)};"
    if config.send_window:
        yield f"radio.send_window_percent = {math.floor(round(100 * config.send_window, 6))};"
    if config.backoff:
        yield "/* After commonack_init, call commonack_use_backoff. */"
