"""Reading a table's column of times, in any usual unit (docs/files.md, "Times")."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal

from commonack.files.tables.columns import Need
from commonack.files.tables.table import Cell, Table, is_number
from commonack_device.traffic.dates import read_dates

# Each unit's seconds, and its name.
_UNITS = {
    "s": (Decimal(1), "seconds"),
    "ms": (Decimal("1e-3"), "milliseconds"),
    "us": (Decimal("1e-6"), "microseconds"),
    "ns": (Decimal("1e-9"), "nanoseconds"),
    "min": (Decimal(60), "minutes"),
    "h": (Decimal(3600), "hours"),
    "days": (Decimal(86400), "days"),
}
_SPELLINGS = {unit: unit for unit in _UNITS} | {name: unit for unit, (_, name) in _UNITS.items()}
_SPELLINGS |= {"sec": "s", "msec": "ms", "millis": "ms", "μs": "us", "d": "days"}
_NAMES = "timestamp datetime received_at reported_at published_at created_at ts epoch unix_time"
TIME = Need(
    ("time", *(f"time_{unit}" for unit in _UNITS), "time_dmy", "time_mdy"),
    {
        f"{name}_{spelling}": "time" if unit == "utc" else f"time_{unit}"
        for name in ("time", "timestamp", "ts", "t", "epoch")
        for spelling, unit in (_SPELLINGS | {"utc": "utc"}).items()
    }
    | dict.fromkeys([*_NAMES.split(), "date", "t"], "time"),
)
# The days of a table whose `time` has only times of day.
DATE = Need(("date",), required=False)

_WITH_UNIT = re.compile(r"(.*[0-9])\s*([^\W\d_]+)")
# Unix times from 2000 to 2100. In each unit, such numbers have another number of digits.
_FIRST_UNIX, _LAST_UNIX = 946_684_800, 4_102_444_800
_UNIX_UNITS = ("s", "ms", "us", "ns")
# The same years as a spreadsheet counts them, in days.
_FIRST_DAY, _LAST_DAY = 36_526, 73_050
# A date and a time as one number, to the minute, the second or the millisecond.
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(?:(\d\d)(\d{3}|\.\d+)?)?")
_COMPACT_DATE = re.compile(r"20\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")


def read_times(table: Table) -> list[float]:
    """Each row's time in seconds after the earliest. Raises InputError."""
    role = table.role_among(TIME.roles)
    stated, cells = role.removeprefix("time").lstrip("_"), table.columns[role]
    if not is_number(_split_unit(cells[0].text)[0]):
        return _from_first(read_dates(table, cells, stated))
    parts = [_split_unit(text) for _, text in cells]
    cells[:] = [Cell(cell.line, number) for cell, (number, _) in zip(cells, parts, strict=True)]
    texts, units = table.number_texts(role), [unit for _, unit in parts]
    if stated in _UNITS or any(units):
        units = [unit or (stated if stated in _UNITS else "s") for unit in units]
    elif moments := _compact_times(texts):
        table.notes.append("times are read as YYYYMMDDhhmm[ss]")
        return _from_first(moments)
    else:
        units = _guess_units(table, texts)
    if set(units) == {"s"}:
        return _from_first(list(map(float, texts)))
    # A float has too few digits for a Unix time in nanoseconds.
    exact = [Decimal(text) * _UNITS[unit][0] for text, unit in zip(texts, units, strict=True)]
    first = min(exact)
    return [float(time - first) for time in exact]


def _from_first(times: Sequence[float]) -> list[float]:
    first = min(times)
    return [time - first for time in times]


def _split_unit(text: str) -> tuple[str, str]:
    """A value such as `250 ms` as its number and its unit, or any other with no unit."""
    match = _WITH_UNIT.fullmatch(text.strip()) if text[-1:].isalpha() and len(text) < 80 else None
    unit = _SPELLINGS.get(match[2].casefold()) if match else None
    return (match[1], unit) if match and unit else (text.replace("\N{MINUS SIGN}", "-"), "")


def _compact_times(texts: Sequence[str]) -> list[float] | None:
    """The Unix times, if every number spells out a date and a time."""
    moments = []
    with suppress(ValueError):
        for text in texts:
            if not (match := _COMPACT.fullmatch(text)):
                return None
            *fields, fraction = (group or "0" for group in match.groups())
            year, month, day, hour, minute, second = map(int, fields)
            moment = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
            moments.append(moment.timestamp() + float("." + fraction.lstrip(".")))
        return moments
    return None


def _guess_units(table: Table, texts: Sequence[str]) -> list[str]:
    """The unit of each number. It is seconds, unless all of them are Unix times in some unit."""
    values = list(map(float, texts))
    units = [_unix_unit(value) for value in values]
    if all(units):
        if (used := set(units)) != {"s"}:
            names = " and ".join(name for unit, (_, name) in _UNITS.items() if unit in used)
            table.notes.append(f"times are read as {names} since 1970")
        return units
    if max(values) - min(values) > _LAST_UNIX - _FIRST_UNIX:
        table.warnings.append(
            "read as seconds, the times span over a century; for another unit, name the column "
            "time_ms, time_us or time_ns"
        )
    elif _FIRST_DAY <= min(values) <= max(values) <= _LAST_DAY and any(
        round(v, 4) != v for v in values
    ):
        table.warnings.append(
            "times are read as seconds; if they are a spreadsheet's days, name the column time_days"
        )
    elif all(map(_COMPACT_DATE.fullmatch, texts)):
        table.warnings.append("times are read as seconds; write a date like 2026-01-31")
    return ["s"] * len(texts)


def _unix_unit(value: float) -> str:
    """The unit in which this is a Unix time of this century, or ""."""
    for power, unit in enumerate(_UNIX_UNITS):
        if _FIRST_UNIX <= value / 1000**power < _LAST_UNIX:
            return unit
    return ""
