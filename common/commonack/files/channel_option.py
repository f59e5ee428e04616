"""Building a channel from the text of `--uplink` or `--downlink`, such as "erasure:0.1".

The readers of the models that come from a file, `trace` and `per-device`, are first. Because of
them this module is outside `commonack.channels`: the station and device cores use channels, and
must not depend on code that does I/O. The table `MODELS` and `open_channel` follow.
"""

import hashlib
import logging
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from statistics import fmean
from typing import TypeVar

from commonack import plugins
from commonack.channels import AIRTIMES, Channel, aloha, erasure, gilbert_elliott, irsa, rayleigh
from commonack.channels.base import (
    ChannelModel,
    ContentionModel,
    LinkModel,
    Listed,
    parse_parameters,
)
from commonack.channels.erasure import Erasure
from commonack.channels.plugin import PluggedLink
from commonack.channels.trace import Trace
from commonack.errors import InputError
from commonack.files.device_column import DEVICE, read_devices
from commonack.files.table import (
    MAX_BYTES,
    Need,
    Table,
    TableCell,
    find_header,
    is_number,
    read_csv,
)
from commonack.files.textfile import read_text

T = TypeVar("T")

# The words that a trace may have in place of numbers.
_WORDS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
# The columns of a trace, of a file of links, and of a K7 file.
_OUTCOME = Need(("received", "lost", "loss"))
_ROUND = Need(("round",), required=False)
_QUALITY = Need(("loss", "snr_db"), {"snr": "snr_db", "loss_rate": "loss", "per": "loss"})
_K7_NEEDS = [Need(["src"]), Need(["dst"]), Need(["pdr"])]
_LINKS_EXAMPLE = "per-device:links.csv"
# The `,name=value` pairs that may follow the path in the arguments of `per-device`.
_PARAMETERS = re.compile(r"(,\s*\w+\s*=[^,/]*)*$")


def _read_trace(path: str) -> Trace | Listed:
    """The model `trace:PATH`. Raises InputError."""
    return _load(_parse_trace, path, "trace:loss.csv")


def _read_links(arguments: str) -> Listed:
    """The model `per-device:PATH`, whose path may be followed by parameters. Raises InputError."""
    path = _path_of_links(arguments)
    column, values = _load(_parse_links, path, _LINKS_EXAMPLE)
    parameters = arguments.removeprefix(path)
    links: dict[int, LinkModel]
    if column == "loss":
        if parameters:
            raise InputError(f"{path} lists losses; only SNRs take {parameters.strip(' ,')}")
        links = {device: Erasure(loss) for device, loss in sorted(values.items())}
    else:
        names, example = ["antennas", "symbols"], f"{_LINKS_EXAMPLE},antennas=1"
        given = parse_parameters(parameters, names, example, first_required=False)
        at_0_db = rayleigh.with_parameters(0, given)
        links = {device: at_0_db.amplified(snr_db) for device, snr_db in sorted(values.items())}
    return Listed(links, _digest(links))


def _path_of_links(arguments: str) -> str:
    """The path in the arguments of `per-device`, without the parameters that follow it."""
    return _PARAMETERS.sub("", arguments).rstrip()


def _parse_trace(path: str, text: str) -> Trace | Listed:
    """One trace for all, or a trace for each device if the file has rows for several."""
    table = read_csv(path, text, [_OUTCOME])
    name = _only_column(table, _OUTCOME)
    cells = table.columns[name]
    cells[:] = [TableCell(line, _WORDS.get(word.strip().casefold(), word)) for line, word in cells]
    values = table.numbers_within(name, 0, 1)
    losses = [1 - value for value in values] if name == "received" else values
    if find_header(text, [_OUTCOME, DEVICE]).unmet:
        return _trace(losses)
    table = read_csv(path, text, [_OUTCOME, DEVICE, _ROUND])
    if len({cell.text.strip() for cell in table.columns[table.role_among(DEVICE.roles)]}) == 1:
        return _trace(losses)
    rows = list(zip(_row_order(table), read_devices(table), losses, strict=True))
    own: dict[int, list[float]] = {}
    for _, device, loss in sorted(rows, key=lambda row: row[0]):
        own.setdefault(device, []).append(loss)
    _log_notes(table)
    return Listed({device: _trace(own[device]) for device in sorted(own)}, _digest(rows))


def _row_order(table: Table) -> Sequence[float]:
    """A sort key for each row of a trace: its round if all have one, or else its position."""
    cells = table.columns.get("round")
    if cells and all(is_number(text) for _, text in cells):
        return table.numbers("round")
    return range(len(next(iter(table.columns.values()))))


def _trace(losses: list[float]) -> Trace:
    return Trace(losses, sum(losses) / len(losses), _digest(losses))


def _parse_links(path: str, text: str) -> tuple[str, dict[int, float]]:
    """The name of the file's column of numbers, and each device's number."""
    if find_header(text, [DEVICE, _QUALITY]).unmet and not find_header(text, _K7_NEEDS).unmet:
        table, losses = _read_k7(path, text)
        _log_notes(table)
        return "loss", losses
    table = read_csv(path, text, [DEVICE, _QUALITY])
    column = _only_column(table, _QUALITY)
    low, high = (0, 1) if column == "loss" else (-rayleigh.MAX_SNR_DB, rayleigh.MAX_SNR_DB)
    numbers = table.numbers_within(column, low, high)
    values: dict[int, float] = {}
    cells = table.columns[table.role_among(DEVICE.roles)]
    for (line, name), device, number in zip(cells, read_devices(table), numbers, strict=True):
        if values.setdefault(device, number) != number:
            raise table.error(line, f"device {name.strip()} already has another {column}")
    _log_notes(table)
    return column, values


def _load(parse: Callable[[str, str], T], path: str, example: str) -> T:
    """Return `parse(path, text)`, from a cache unless the file's text has changed."""
    if not path:
        raise InputError(f"the file is missing; write it like {example}")
    if Path(path).exists() and not Path(path).is_file():
        raise InputError(f"{path} is not a regular file, and has to be read more than once")
    return _cached(parse, path, read_text(path, MAX_BYTES))  # type: ignore[return-value]


@lru_cache(maxsize=4)
def _cached(parse: Callable[[str, str], object], path: str, text: str) -> object:
    return parse(path, text)


def _only_column(table: Table, need: Need) -> str:
    """The one role of this need that the table has. Raises InputError, also if it has no rows."""
    role, *others = (role for role in need.roles if role in table.columns)
    if others:
        problem = f"there are columns {role} and {others[0]}; keep only one"
        raise table.error(table.header_line, problem)
    if not table.columns[role]:
        raise InputError(f"{table.path} has a header but no rows")
    return role


def _log_notes(table: Table) -> None:
    for level, texts in ((logging.INFO, table.notes), (logging.WARNING, table.warnings)):
        for text in texts:
            logging.getLogger("commonack").log(level, "%s: %s", table.path, text)


def _digest(content: object) -> str:
    """A short hash of a file's numbers. Logs record it, so that `report` notices a changed file."""
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


def _read_k7(path: str, text: str) -> tuple[Table, dict[int, float]]:
    """Read K7, the 6TiSCH simulator's format for measured links (docs/channels.md, "Files").

    Returns the table, and each link's mean loss by its device. Raises InputError.
    """
    table = read_csv(path, text, _K7_NEEDS)
    rates, weights = table.numbers_within("pdr", 0, 1), _k7_weights(path, text, table)
    ends = list(zip(table.columns["src"], table.columns["dst"], strict=True))
    # A row without both ends is a mean over several links.
    kept = [row for row, (src, dst) in enumerate(ends) if src.text.strip() and dst.text.strip()]
    if not kept:
        raise InputError(f"{path} has no row with both a src and a dst")
    # Both ends are read as one column, so that a node has the same identifier in either.
    ids = read_devices(Table(path, {"device": [cell for row in kept for cell in ends[row]]}))
    links = defaultdict(list)
    for source, target, row in zip(ids[::2], ids[1::2], kept, strict=True):
        links[source, target].append(row)
    losses = [
        1 - fmean([rates[row] for row in rows], [weights[row] for row in rows])
        for _, rows in sorted(links.items())
    ]
    sources = [source for source, _ in sorted(links)]
    has_one_each = len(set(sources)) == len(sources)
    naming = "its src" if has_one_each else "numbered from 1, in order of src and dst"
    skipped = len(table.columns["pdr"]) - len(kept)
    table.notes.append(
        f"read {len(links):,} links as K7; each link's device is {naming}"
        + (f"; skipped rows without src or dst: {skipped:,}" if skipped else "")
    )
    devices = sources if has_one_each else range(1, len(links) + 1)
    return table, {device: round(loss, 12) for device, loss in zip(devices, losses, strict=True)}


def _k7_weights(path: str, text: str, table: Table) -> list[float]:
    """Each row's `tx_count`, or equal weights unless every row has one."""
    with suppress(InputError):
        counted = read_csv(path, text, [*_K7_NEEDS, Need(["tx_count"])])
        return counted.numbers_within("tx_count", 1, 1e12)
    return [1.0] * len(table.columns["pdr"])


# Each model's parser. It takes the text after the option's colon, and may raise InputError.
MODELS: dict[str, Callable[[str], ChannelModel]] = {
    "none": erasure.parse_perfect,
    "erasure": erasure.parse,
    "rayleigh": rayleigh.parse,
    "ge": gilbert_elliott.parse,
    "trace": _read_trace,
    "per-device": _read_links,
    "aloha": aloha.parse,
    "irsa": irsa.parse,
}
# For each model that reads a file, a function that extracts the path from the text after the colon.
_FILES: dict[str, Callable[[str], str]] = {"trace": str, "per-device": _path_of_links}


def open_channel(direction: str, spec: str, airtime: str, seed: int = 0) -> Channel:
    """The channel that the option `spec` describes. Raises InputError."""
    if airtime not in AIRTIMES:
        raise InputError(f"must be {' or '.join(AIRTIMES)}, not {airtime!r}", option="airtime")
    name, arguments = _split(spec)
    try:
        model = MODELS[name](arguments) if name in MODELS else _plugged(name, arguments)
    except InputError as error:
        raise InputError(error.problem, option=direction) from None
    if direction != "uplink" and isinstance(model, ContentionModel):
        raise InputError(f"{name} is for the uplink, where devices collide", option=direction)
    return Channel(direction, name, model, airtime, seed)


def _plugged(name: str, arguments: str) -> ChannelModel:
    if kind := plugins.channel_plugin(name):
        return PluggedLink(name, kind, arguments)
    choices = ", ".join(dict.fromkeys([*MODELS, *plugins.installed(plugins.CHANNEL_GROUP)]))
    raise InputError(f"no channel model {name!r}; choose from {choices}, as in erasure:0.1")


def has_memory(spec: str) -> bool:
    """Whether a device's losses may come in bursts under this option. It reads no file."""
    name = _split(spec)[0]
    return name in ("ge", "trace") or name not in MODELS


def has_contention(spec: str) -> bool:
    """Whether uplinks collide under this option. It reads no file."""
    return _split(spec)[0] in ("aloha", "irsa")


def file_in(spec: str) -> str | None:
    """The path in an option such as "trace:loss.csv", if it has one."""
    name, arguments = _split(spec)
    if name not in _FILES:
        return None
    return _FILES[name](arguments) or None


def with_file(spec: str, locate: Callable[[str], str]) -> str:
    """The option with its path, if it has one, passed through `locate`."""
    path = file_in(spec)
    name, arguments = _split(spec)
    return f"{name}:{locate(path)}{arguments.removeprefix(path)}" if path else spec


def _split(spec: str) -> tuple[str, str]:
    name, _, arguments = spec.partition(":")
    return name.strip().lower().replace("_", "-"), arguments.strip()
