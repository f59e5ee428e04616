"""Reading the channel models that come from a CSV file: `trace` and `per-device`."""

import hashlib
import re
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from commonack.channels import rayleigh
from commonack.channels.base import LinkModel, parse_parameters
from commonack.channels.erasure import Erasure
from commonack.channels.per_device import Listed
from commonack.channels.trace import Trace
from commonack.errors import InputError
from commonack.files.device_column import read_devices
from commonack.files.table import MAX_BYTES, Cell, Table
from commonack.files.textfile import read_text

T = TypeVar("T")

_WORDS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_LINKS_EXAMPLE = "per-device:links.csv"
# The `,name=value` pairs that may follow the path in the arguments of `per-device`.
_PARAMETERS = re.compile(r"(,\s*\w+\s*=[^,/]*)*$")


def read_trace(path: str) -> Trace:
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


def _parse_trace(path: str) -> Trace:
    table = _with_rows(Table(path, [], one_of=["received", "lost", "loss"]))
    [(name, cells)] = table.columns.items()
    cells[:] = [Cell(line, _WORDS.get(text.strip().casefold(), text)) for line, text in cells]
    values = table.numbers_within(name, 0, 1)
    losses = [1 - value for value in values] if name == "received" else values
    return Trace(losses, sum(losses) / len(losses), _digest(losses))


def _parse_links(path: str) -> tuple[str, dict[int, float]]:
    """The name of the file's column of numbers, and each device's number."""
    table = _with_rows(Table(path, ["device"], one_of=["loss", "snr_db"]))
    if "loss" in table.columns:
        column, numbers = "loss", table.numbers_within("loss", 0, 1)
    else:
        column = "snr_db"
        numbers = table.numbers_within(column, -rayleigh.MAX_SNR_DB, rayleigh.MAX_SNR_DB)
    values: dict[int, float] = {}
    rows = zip(table.columns["device"], read_devices(table), numbers, strict=True)
    for (line, text), device, number in rows:
        if values.setdefault(device, number) != number:
            raise table.error(line, f"device {text.strip()} already has another {column}")
    return column, values


def _load(parse: Callable[[str], T], path: str, example: str) -> T:
    """Return `parse(path)`, from a cache unless the file's text has changed."""
    if not path:
        raise InputError(f"the file is missing; write it like {example}")
    if Path(path).exists() and not Path(path).is_file():
        raise InputError(f"{path} is not a regular file, and has to be read more than once")
    return _cached(parse, path, read_text(path, MAX_BYTES))  # type: ignore[return-value]


@lru_cache(maxsize=4)
def _cached(parse: Callable[[str], object], path: str, text: str) -> object:
    """Memoise `parse(path)`. `text` serves only as part of the cache key."""
    return parse(path)


def _with_rows(table: Table) -> Table:
    if not any(table.columns.values()):
        raise InputError(f"{table.path} has a header but no rows")
    return table


def _digest(content: object) -> str:
    """A short hash of a file's numbers. Logs record it, so that `report` notices a changed file."""
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]
