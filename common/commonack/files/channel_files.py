"""Reading the channel models that come from a file: `trace` and `per-device`."""

import hashlib
import logging
import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from commonack.channels import rayleigh
from commonack.channels.base import LinkModel, parse_parameters
from commonack.channels.erasure import Erasure
from commonack.channels.per_device import Listed
from commonack.channels.trace import Trace
from commonack.errors import InputError
from commonack.files.tables.columns import Need
from commonack.files.tables.csv_table import find_header, read_csv
from commonack.files.tables.device_column import DEVICE, read_devices
from commonack.files.tables.k7 import K7_NEEDS, read_k7
from commonack.files.tables.table import MAX_BYTES, Cell, Table, is_number
from commonack.files.textfile import read_text

T = TypeVar("T")

_WORDS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_OUTCOME = Need(("received", "lost", "loss"))
_ROUND = Need(("round",), required=False)
_QUALITY = Need(("loss", "snr_db"), {"snr": "snr_db", "loss_rate": "loss", "per": "loss"})
_LINKS_EXAMPLE = "per-device:links.csv"
# The `,name=value` pairs that may follow the path in the arguments of `per-device`.
_PARAMETERS = re.compile(r"(,\s*\w+\s*=[^,/]*)*$")


def read_trace(path: str) -> Trace | Listed:
    """The model `trace:PATH`. Raises InputError."""
    return _load(_parse_trace, path, "trace:loss.csv")


def read_links(arguments: str) -> Listed:
    """The model `per-device:PATH`, whose path may be followed by parameters. Raises InputError."""
    path = path_of_links(arguments)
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


def path_of_links(arguments: str) -> str:
    """The path in the arguments of `per-device`, without the parameters that follow it."""
    return _PARAMETERS.sub("", arguments).rstrip()


def _parse_trace(path: str, text: str) -> Trace | Listed:
    """One trace for all, or a trace for each device if the file has rows for several."""
    table = read_csv(path, text, [_OUTCOME])
    name = _only_column(table, _OUTCOME)
    cells = table.columns[name]
    cells[:] = [Cell(line, _WORDS.get(text.strip().casefold(), text)) for line, text in cells]
    values = table.numbers_within(name, 0, 1)
    losses = [1 - value for value in values] if name == "received" else values
    if find_header(text, [_OUTCOME, DEVICE]).unmet:
        return _trace(losses)
    table = read_csv(path, text, [_OUTCOME, DEVICE, _ROUND])
    if len({text.strip() for _, text in table.columns[table.role_among(DEVICE.roles)]}) == 1:
        return _trace(losses)
    rows = list(zip(_rounds(table), read_devices(table), losses, strict=True))
    own: dict[int, list[float]] = {}
    for _, device, loss in sorted(rows, key=lambda row: row[0]):
        own.setdefault(device, []).append(loss)
    _log(table)
    return Listed({device: _trace(own[device]) for device in sorted(own)}, _digest(rows))


def _rounds(table: Table) -> Sequence[float]:
    """What puts a trace's rows in order: their rounds if they have numbers, or else the file."""
    cells = table.columns.get("round")
    if cells and all(is_number(text) for _, text in cells):
        return table.numbers("round")
    return range(len(next(iter(table.columns.values()))))


def _trace(losses: list[float]) -> Trace:
    return Trace(losses, sum(losses) / len(losses), _digest(losses))


def _parse_links(path: str, text: str) -> tuple[str, dict[int, float]]:
    """The name of the file's column of numbers, and each device's number."""
    if find_header(text, [DEVICE, _QUALITY]).unmet and not find_header(text, K7_NEEDS).unmet:
        table, losses = read_k7(path, text)
        _log(table)
        return "loss", losses
    table = read_csv(path, text, [DEVICE, _QUALITY])
    column = _only_column(table, _QUALITY)
    most = 1 if column == "loss" else rayleigh.MAX_SNR_DB
    numbers = table.numbers_within(column, 0 if column == "loss" else -most, most)
    values: dict[int, float] = {}
    cells = table.columns[table.role_among(DEVICE.roles)]
    for (line, name), device, number in zip(cells, read_devices(table), numbers, strict=True):
        if values.setdefault(device, number) != number:
            raise table.error(line, f"device {name.strip()} already has another {column}")
    _log(table)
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


def _log(table: Table) -> None:
    for level, texts in ((logging.INFO, table.notes), (logging.WARNING, table.warnings)):
        for text in texts:
            logging.getLogger("commonack").log(level, "%s: %s", table.path, text)


def _digest(content: object) -> str:
    """A short hash of a file's numbers. Logs record it, so that `report` notices a changed file."""
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]
