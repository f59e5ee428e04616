"""Reading a table's column of times, as numbers in any usual unit or as dates.

The spellings are in docs/files.md, under "Times".
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from itertools import pairwise

from commonack.files.table import Need, Table, TableCell, is_number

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
# Unix times from 2000 to 2100. Their number of digits tells their unit.
_FIRST_UNIX, _LAST_UNIX = 946_684_800, 4_102_444_800
_UNIX_UNITS = ("s", "ms", "us", "ns")
# The same years as a spreadsheet counts them, in days.
_FIRST_DAY, _LAST_DAY = 36_526, 73_050
# A date and a time as one number, to the minute, the second or the millisecond.
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(?:(\d\d)(\d{3}|\.\d+)?)?")
_COMPACT_DATE = re.compile(r"20\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")

# A date whose year comes last, or has two digits.
_DAY_AND_MONTH = re.compile(r"(\d\d?)([/.-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d:]),?")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?", re.IGNORECASE)
# What is left out before parsing: a zone's name beside its offset, and Kibana's `@`. dateutil would
# turn the sign of `UTC+2` round, as POSIX does.
_NOISE = re.compile(r"(UTC|GMT) ?(?=[+-]\d)|(?<=[+-]\d{4}) [A-Z]{3,5}$| ?\([A-Z ]+\)$| @|\[\S+\]$")
# Hours ahead of UTC. Only differences between times matter, so a zone need be known only if a file
# has two, as it does when summer time starts.
_ZONES = {"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2}
_ZONES |= {"EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4}
_ZONES |= {"CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
# What dateutil fills in for a missing date. No real time is in that year.
_NO_DATE = datetime(4, 1, 1)
# The most characters of a cell that are read as a date.
_LONGEST = 100


def read_times(table: Table) -> list[float]:
    """Each row's time in seconds after the earliest. Raises InputError."""
    role = table.role_among(TIME.roles)
    stated, cells = role.removeprefix("time").lstrip("_"), table.columns[role]
    if not is_number(_split_unit(cells[0].text)[0]):
        return _from_first(read_dates(table, cells, stated))
    parts = [_split_unit(text) for _, text in cells]
    cells[:] = [
        TableCell(cell.line, number) for cell, (number, _) in zip(cells, parts, strict=True)
    ]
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


def read_dates(table: Table, cells: Sequence[TableCell], order: str) -> list[float]:
    """Each cell's Unix time. `order` is "dmy" or "mdy" if the user has said which.

    Raises InputError.
    """
    cells = [TableCell(line, " ".join(text[:_LONGEST].upper().split())) for line, text in cells]
    if all(_TIME_OF_DAY.fullmatch(text) for _, text in cells):
        if "date" not in table.columns:
            return _times_of_day(table, cells)
        days = (text.strip()[:_LONGEST].upper() for _, text in table.columns["date"])
        cells = [
            TableCell(line, f"{day} {text}") for day, (line, text) in zip(days, cells, strict=True)
        ]
    dates = [(cell, match) for cell in cells if (match := _DAY_AND_MONTH.match(cell.text))]
    if not dates or order in ("dmy", "mdy"):
        return _read(table, cells, day_first=order == "dmy")
    day_first = any(int(match[1]) > 12 or match[2] == "." for _, match in dates)
    if day_first or any(int(match[3]) > 12 for _, match in dates):
        table.notes.append(f"dates are read with the {'day' if day_first else 'month'} first")
        return _read(table, cells, day_first=day_first)
    one, other = (_read(table, cells, day_first=first) for first in (True, False))
    if any(abs(a - one[0] - b + other[0]) > 1 for a, b in zip(one, other, strict=True)):
        cell, match = next((cell, match) for cell, match in dates if int(match[1]) != int(match[3]))
        raise table.error(
            cell.line,
            f"{match[0]} could have the day or the month first, and no date in the file tells; "
            "name the column time_dmy or time_mdy",
        )
    return one


def _times_of_day(table: Table, cells: Sequence[TableCell]) -> list[float]:
    times = _read(
        table, [TableCell(line, f"2000-01-01 {text}") for line, text in cells], day_first=False
    )
    for cell, (before, time) in zip(cells[1:], pairwise(times), strict=True):
        if before - time > 12 * 3600:
            raise table.error(cell.line, "the times seem to pass midnight; add a column named date")
    return times


def _read(table: Table, cells: Sequence[TableCell], *, day_first: bool) -> list[float]:
    moments: list[datetime] = []
    zones: set[str] = set()
    for line, text in cells:
        try:
            moments.append(_parse(text, zones, day_first=day_first))
        except (ValueError, ArithmeticError):
            raise table.error(
                line,
                f"cannot read the time {text!r}; write every time in seconds, like 12.5, or every "
                "time with its date, like 2026-01-31T08:00:00Z",
            ) from None
        if (moments[-1].tzinfo is None) != (moments[0].tzinfo is None):
            raise table.error(line, "some times have a time zone and others don't")
        if len(zones) > 1 and (unknown := zones - _ZONES.keys() - {""}):
            raise table.error(line, f"the zone {min(unknown)} is unknown; write it like +01:00")
    return [moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() for moment in moments]


def _parse(text: str, zones: set[str], *, day_first: bool) -> datetime:
    """Adds the name of the time's zone to `zones`, or "" for an offset. Raises ValueError."""
    if match := _DAY_AND_MONTH.match(text):
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        year = match[4] if len(match[4]) == 4 else f"20{match[4]}"
        text = f"{year}-{month:0>2}-{day:0>2}{text[match.end() :]}"
    text = re.sub(r" ?(UTC|GMT)$", "Z", _NOISE.sub("", text))
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return _parse_freely(text, zones)
    zones.add("")
    return moment


def _parse_freely(text: str, zones: set[str]) -> datetime:
    # Imported here, since most files need only the standard library, which is far faster.
    from dateutil import parser

    def zone(name: str | None, offset: int | None) -> timezone | None:
        zones.add(name if name and offset is None else "")
        if offset is None:
            return timezone(timedelta(hours=_ZONES.get(name, 0))) if name else None
        return timezone(timedelta(seconds=offset))

    # dateutil would make a date of a lone number, and swap a day and a month that are impossible.
    numeric = re.match(r"\d{4}[/.-](\d\d?)[/.-]", text)
    if not (numeric or re.search(r"[A-Z]{3}", text)) or (numeric and int(numeric[1]) > 12):
        raise ValueError(text)
    moment = parser.parse(text, default=_NO_DATE, tzinfos=zone)
    if moment.year == _NO_DATE.year:
        raise ValueError(text)
    return moment
