"""The channel models that come from a file: `trace` and `per-device` (docs/channels.md, "Files").

The file's path may be followed by `,name=value` pairs. Those name its columns, as --columns does
for traffic, or give the parameters of fading.
"""

import hashlib
import logging
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from statistics import fmean

from commonack.channels import rayleigh
from commonack.channels.base import LinkModel, Listed, parse_parameters
from commonack.channels.erasure import Erasure
from commonack.channels.trace import Trace
from commonack.errors import InputError
from commonack.files.columns import NO_COLUMN, Candidate, Chosen, Need, normalise, parse_chosen
from commonack.files.device_column import DEVICE, could_be_devices, read_devices
from commonack.files.header import TRUTH_WORDS, find_header
from commonack.files.ping import looks_like_ping, read_ping
from commonack.files.table import (
    MAX_BYTES,
    Sheet,
    Table,
    is_number,
    read_csv,
)
from commonack.files.textfile import read_text

# A model, and the table that it was read from.
Reading = tuple[Trace | Listed, Table]

# The columns of a trace, of a file of links, and of a K7 file.
_OUTCOME = Need(("received", "lost", "loss"))
_ROUND = Need(("round",), required=False)
_TRACE_NEEDS = (_OUTCOME, _ROUND, DEVICE)
_QUALITY = Need(("loss", "snr_db"), {"snr": "snr_db", "loss_rate": "loss", "per": "loss"})
_LINKS_NEEDS = (replace(DEVICE, required=True), _QUALITY)
_K7_NEEDS = (Need(["src"]), Need(["dst"]), Need(["pdr"]))
# Other columns that tell a trace's rounds apart, though they don't put the rows in order.
_STEP = Need(("time", "timestamp", "datetime", "slot", "step", "seq", "sequence", "fcnt"))
# The pairs that may follow each model's path. Any other ending is part of a trace's name.
_TRACE_ROLES = "|".join(role for need in _TRACE_NEEDS for role in need.roles)
_PAIRS = {
    "trace": re.compile(rf"(,\s*({_TRACE_ROLES})\s*=[^,/]*)*$"),
    "per-device": re.compile(r"(,\s*\w+\s*=[^,/]*)*$"),
}


def path_in(model: str, arguments: str) -> str:
    """The path in a model's arguments, without the pairs that follow it."""
    return _PAIRS[model].sub("", arguments).rstrip()


def open_file(model: str, arguments: str) -> Trace | Listed:
    """The model, from a cache unless its file's text has changed. Raises InputError."""
    return _cached(model, arguments, _text_of(model, arguments))


def read_file(model: str, arguments: str) -> Reading:
    """Like `open_file`, but it also gives the table, and logs nothing."""
    return _read(model, arguments, _text_of(model, arguments))


def _text_of(model: str, arguments: str) -> str:
    if not (path := path_in(model, arguments)):
        example = "loss.csv" if model == "trace" else "links.csv"
        raise InputError(f"the file is missing; write it like {model}:{example}")
    if Path(path).exists() and not Path(path).is_file():
        raise InputError(f"{path} is not a regular file, and has to be read more than once")
    return read_text(path, MAX_BYTES)


def _read(model: str, arguments: str, text: str) -> Reading:
    path = path_in(model, arguments)
    return READERS[model](path, text, arguments.removeprefix(path))


@lru_cache(maxsize=4)
def _cached(model: str, arguments: str, text: str) -> Trace | Listed:
    links, table = _read(model, arguments, text)
    skipped = [f"skipped {kind} rows: {count:,}" for kind, count in table.skipped.items()]
    for level, texts in ((logging.INFO, table.notes + skipped), (logging.WARNING, table.warnings)):
        for one in texts:
            logging.getLogger("commonack").log(level, "%s: %s", table.path, one)
    return links


def _read_trace(path: str, text: str, pairs: str) -> Reading:
    """One trace for all, or a trace for each device if the file has rows for several."""
    chosen = parse_chosen(pairs, _TRACE_NEEDS, f"trace:{path},")
    if not pairs and looks_like_ping(text) and not find_header(text, [_OUTCOME]).named:
        return _trace(read_ping(path, text)), Table(path, format="ping's output")
    sheet = Sheet(path, text, _TRACE_NEEDS, chosen)
    table = sheet.read(sheet.choose(), is_log=True)
    role = _only_column(table, _OUTCOME)
    table.values[role] = [TRUTH_WORDS.get(t.strip().casefold(), t) for t in table.values[role]]
    numbers = table.numbers_within(role, 0, 1)
    table.values[role] = [1 - number for number in numbers] if role == "received" else numbers
    texts = table.values.get(table.role_among(DEVICE.roles), ())
    devices = read_devices(table) if len(set(map(str.strip, texts))) > 1 else None
    _check_rounds(sheet, table, devices, chosen)
    if devices is None:
        return _trace(table.values[role]), table
    rows = list(zip(_row_order(table), devices, table.values[role], strict=True))
    own: dict[int, list[float]] = {}
    for _, device, loss in sorted(rows, key=lambda row: row[0]):
        own.setdefault(device, []).append(loss)
    return Listed({device: _trace(own[device]) for device in sorted(own)}, _digest(rows)), table


def _check_rounds(sheet: Sheet, table: Table, devices: list[int] | None, chosen: Chosen) -> None:
    """Refuse several rows for one round and device, since they would be played one by one."""
    if NO_COLUMN in (chosen.names.get("device"), chosen.names.get("round")):
        return
    steps = {name: own for name, own in sheet.sample.items() if _STEP.knows(name)}
    others = could_be_devices(sheet.sample, [*table.names.values(), *steps])
    rounds: Sequence[str] = table.values.get("round", ())
    if others and not rounds and not devices:
        rounds = next(iter(steps.values()), ())
    keys = list(zip(rounds, devices, strict=False)) if devices else rounds
    way_out = Candidate(NO_COLUMN, "round" if devices else "device")
    if len(set(keys)) < len(keys) and any(rounds):
        advice = f"name its devices with {chosen.advise(others)}, or " if others else ""
        raise InputError(
            f"{table.path} has several rows for one round; {advice}play the rows in turn with "
            + chosen.advise([way_out])
        )
    if others and not rounds and not table.role_among(DEVICE.roles):
        advice = f"if they are of several devices, write {chosen.advise(others)}"
        table.warnings.append(f"all rows are read as one trace; {advice}")


def _row_order(table: Table) -> Sequence[float]:
    """A sort key for each row of a trace: its round if all have one, or else its position."""
    if "round" in table.values and all(map(is_number, table.values["round"])):
        return list(map(float, table.number_texts("round")))
    return range(len(table.lines))


def _trace(losses: list[float]) -> Trace:
    return Trace(losses, sum(losses) / len(losses), _digest(losses))


def _read_links(path: str, text: str, pairs: str) -> Reading:
    """A link for each device, from its loss or its SNR."""
    roles = [role for need in _LINKS_NEEDS for role in need.roles]
    parts = [part for part in pairs.split(",") if part.strip()]
    columns = [part for part in parts if normalise(part.partition("=")[0]) in roles]
    fading = "".join(f",{part}" for part in parts if part not in columns)
    chosen = parse_chosen(",".join(columns), _LINKS_NEEDS, f"per-device:{path},")
    is_k7 = find_header(text, _K7_NEEDS).named == 3 and not find_header(text, [_QUALITY]).named
    table, values = (
        _read_k7(path, text) if is_k7 and not columns else _read_rows(path, text, chosen)
    )
    links: dict[int, LinkModel]
    if "snr_db" in table.values:
        names, example = ["antennas", "symbols"], "per-device:links.csv,antennas=1"
        given = parse_parameters(fading, names, example, first_required=False)
        at_0_db = rayleigh.with_parameters(0, given)
        links = {device: at_0_db.amplified(snr_db) for device, snr_db in sorted(values.items())}
    elif fading:
        raise InputError(f"{path} lists losses; only SNRs take {fading.strip(' ,')}")
    else:
        links = {device: Erasure(loss) for device, loss in sorted(values.items())}
    return Listed(links, _digest(links)), table


def _read_rows(path: str, text: str, chosen: Chosen) -> tuple[Table, dict[int, float]]:
    """The table, and each device's number. No row is skipped, since each is a whole device."""
    table = read_csv(path, text, _LINKS_NEEDS, chosen)
    role = _only_column(table, _QUALITY)
    low, high = (0, 1) if role == "loss" else (-rayleigh.MAX_SNR_DB, rayleigh.MAX_SNR_DB)
    numbers = table.numbers_within(role, low, high)
    values: dict[int, float] = {}
    names = table.values[table.role_among(DEVICE.roles)]
    if names[-1].strip(" :").casefold() in ("total", "sum", "average", "mean"):
        raise table.error(table.lines[-1], f"the row {names[-1]!r} is no device; remove it")
    for row, (device, number) in enumerate(zip(read_devices(table), numbers, strict=True)):
        if values.setdefault(device, number) != number:
            problem = f"device {names[row].strip()} already has another {role}"
            raise table.error(table.lines[row], problem)
    return table, values


def _only_column(table: Table, need: Need) -> str:
    """The one role of this need that the table has. Raises InputError, also if it has no rows."""
    role, *others = (role for role in need.roles if role in table.values)
    if others:
        advice = f"keep only one, or add ,{role}={table.names[role]} to the path"
        raise table.error(table.header_line, f"there are columns {role} and {others[0]}; {advice}")
    if not table.lines:
        raise InputError(f"{table.path} has a header but no rows")
    return role


def _digest(content: object) -> str:
    """A short hash of a file's numbers. Logs record it, so that `report` notices a changed file."""
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


def _read_k7(path: str, text: str) -> tuple[Table, dict[int, float]]:
    """Read K7, the 6TiSCH simulator's format for measured links.

    Returns the table, and each link's mean loss by its device. Raises InputError.
    """
    table = read_csv(path, text, _K7_NEEDS)
    table.format = "K7"
    rates, weights = table.numbers_within("pdr", 0, 1), _k7_weights(path, text, table)
    ends = list(zip(table.values["src"], table.values["dst"], strict=True))
    # A row without both ends is a mean over several links.
    kept = [row for row, (src, dst) in enumerate(ends) if src.strip() and dst.strip()]
    if not kept:
        raise InputError(f"{path} has no row with both a src and a dst")
    # Both ends are read as one column, so that a node has the same identifier in either.
    nodes = {"device": [node for row in kept for node in ends[row]]}
    ids = read_devices(Table(path, nodes, [table.lines[row] for row in kept for _ in ends[row]]))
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
    skipped = len(table.lines) - len(kept)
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
        if counted.lines == table.lines:
            return counted.numbers_within("tx_count", 1, 1e12)
    return [1.0] * len(table.lines)


# Each model's reader. It takes the path, the file's text, and the pairs that follow the path.
READERS: dict[str, Callable[[str, str, str], Reading]] = {
    "trace": _read_trace,
    "per-device": _read_links,
}
