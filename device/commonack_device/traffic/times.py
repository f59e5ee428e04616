"""Reading a table's column of times, as numbers in any usual unit or as dates.

The spellings are in docs/traffic.md, under "Times".
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from itertools import pairwise
from statistics import median

from commonack.errors import InputError
from commonack.files.columns import Candidate, Fit, Need, Sample, mostly
from commonack.files.table import SAMPLE_ROWS, Table, is_number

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
_NAMES = "timestamp datetime received_at reported_at published_at created_at last_changed ts epoch"
# The plain names come first, so that `ts` is a timestamp and not `t` in seconds.
_ALIASES = dict.fromkeys([*_NAMES.split(), "unix_time", "utc_timestamp", "date", "t"], "time") | {
    f"{name}_{spelling}": "time" if unit == "utc" else f"time_{unit}"
    for name in ("time", "timestamp", "ts", "t", "epoch")
    for spelling, unit in (_SPELLINGS | {"utc": "utc"}).items()
}

_WITH_UNIT = re.compile(r"(.*[0-9])\s*([^\W\d_]+)")
# Unix times from 2000 to 2100. Their number of digits tells their unit.
_FIRST_UNIX, _LAST_UNIX = 946_684_800, 4_102_444_800
_UNIX_UNITS = ("s", "ms", "us", "ns")
# A clock that was never set counts from 1970, or from GPS's 1980.
_UNSET_BEFORE = datetime(1981, 1, 1, tzinfo=UTC).timestamp()
_DAY, _YEAR = 86_400, 31_557_600
# The longest span that is likely for a record of traffic.
_LIKELY_SPAN = 10 * _YEAR
# A spreadsheet shows a long number with six digits, and saves what it shows.
_ROUNDED = re.compile(r"\d(\.\d{1,5})?E\+\d\d")
# The same years as a spreadsheet counts them, in days.
_FIRST_DAY, _LAST_DAY = 36_526, 73_050
# A date and a time as one number, to the minute, the second or the millisecond.
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(?:(\d\d)(\d{3}|\.\d+)?)?")
_COMPACT_DATE = re.compile(r"20\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")

# A date whose year comes last, or has two digits.
_DAY_AND_MONTH = re.compile(r"(\d\d?)([/.-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d:]),?")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?", re.IGNORECASE)
_DATE = re.compile(r"\d[/.-] ?\d\d?[/.-] ?\d\d?|[A-Z]{3}\W.*\b(19|20)\d\d\b", re.IGNORECASE)
_DIGIT = re.compile(r"\d")
_CLOCK = re.compile(r"\d:\d\d")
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


def _shape(values: Sequence[str]) -> str:
    """What most of a column's values are: "number", "clock", "day", "moment", or none of them."""
    values = [text[:_LONGEST] for text in values[:: len(values) // 100 + 1]]
    if mostly(lambda text: is_number(_split_unit(text)[0]), values):
        return "number"
    if mostly(_TIME_OF_DAY.fullmatch, values):
        return "clock"
    if mostly(_DATE.search, values):
        return "moment" if mostly(_CLOCK.search, values) else "day"
    return ""


def _is_beside(sample: Sample, name: str, shape: str) -> bool:
    names = list(sample)
    place = names.index(name)
    return any(_shape(sample[other]) == shape for other in names[max(place - 1, 0) : place + 2])


def _is_in_order(numbers: Sequence[float]) -> bool:
    """Whether nearly all steps go the same way, as a log's times do."""
    rises = [later > earlier for earlier, later in pairwise(numbers) if later != earlier]
    return min(sum(rises), len(rises) - sum(rises)) <= len(rises) / 5


def _fit(sample: Sample, column: Candidate) -> Fit:
    """Plain times are dates with their time of day, or Unix times. Other numbers only could be."""
    values, is_known = sample[column.name], TIME.knows(column.name)
    if not mostly(_DIGIT.search, values):
        return Fit.NO
    shape, is_in_order = _shape(values), True
    is_plain = shape == "moment" or (shape == "clock" and _is_beside(sample, column.name, "day"))
    if shape == "number":
        numbers = [float(text.strip().replace(",", ".")) for text in values if is_number(text)]
        unix = [n * float(_UNITS[unit][0]) for n in numbers if (unit := _unix_unit(n))]
        # A gateway's counter of microseconds has the same range, but runs through all of it.
        is_unix = 2 * len(unix) > len(numbers) and max(unix) - min(unix) < _LIKELY_SPAN
        is_in_order = _is_in_order(numbers)
        is_plain = (is_unix or mostly(_COMPACT.fullmatch, values)) and (is_known or is_in_order)
    # A date that many rows share may be that of the export, or of a device's installation.
    timed = [text for text in values if _DIGIT.search(text)]
    if len(set(timed)) <= (min(1, len(timed) - 1) if is_known else len(timed) / 2):
        return Fit.POOR
    return Fit.PLAIN if is_plain else Fit.POSSIBLE if is_in_order else Fit.POOR


def _agree(sample: Sample, *columns: Candidate) -> bool:
    """Whether two columns give the same schedule, to within the rounding of one to seconds."""
    rows, readings = list(range(len(sample[columns[0].name]))), []
    for name, role in columns:
        table = Table("", {role: list(sample[name])}, rows)
        try:
            table.allow_unreadable(len(rows))
            times, _ = read_times(table)
        except InputError:
            return False
        readings.append(dict(zip(table.lines, times, strict=True)))
    lags = [time - readings[1][row] for row, time in readings[0].items() if row in readings[1]]
    return max(lags) - min(lags) <= 1


def _fit_date(sample: Sample, column: Candidate) -> Fit:
    is_half = _shape(sample[column.name]) == "day" and _is_beside(sample, column.name, "clock")
    return Fit.PLAIN if is_half else Fit.NO


TIME: Need = Need(
    ("time", *(f"time_{unit}" for unit in _UNITS), "time_dmy", "time_mdy"),
    _ALIASES,
    fit=_fit,
    agree=_agree,
    trusts_names=False,
)
# The days of a table whose `time` has only times of day.
DATE = Need(("date",), required=False, fit=_fit_date)


def with_time_of_day(sample: Sample, found: dict[str, str]) -> dict[str, str]:
    """The columns, with the next one as well if spaces have cut the time's date from the rest."""
    names, role = list(sample), next(role for role in TIME.roles if role in found)
    following = names[names.index(found[role]) + 1 :][:1]
    if [_shape(sample[name]) for name in (found[role], *following)] == ["day", "clock"]:
        return found | {"date": found[role], role: following[0]}
    return found


def read_times(table: Table) -> tuple[list[float], str]:
    """Each row's time in seconds after the earliest, and the unit in words. Raises InputError."""
    role = table.role_among(TIME.roles)
    stated, shape = role.removeprefix("time").lstrip("_"), _shape(table.values[role])
    if shape == "clock":
        return _from_first(_read_clock(table, role, stated)), "times of day"
    # Only times of day need a date beside them.
    days, name = table.values.pop("date", ()), table.names.pop("date", "")
    if shape != "number":
        return _from_first(_read_dates(table, role, stated)), "dates"
    times, unit = _read_numbers(table, role, stated)
    if max(times) < _DAY and _shape(days) == "day" and len(set(days)) > 1:
        table.warnings.append(f"the column {name} is not used, since the times are numbers")
    if unit == "seconds" and role not in table.stated and not _is_in_order(times):
        problem = "the times are plain numbers and out of order"
        table.warnings.append(f"{problem}; check that {table.names.get(role)} is the time")
    return times, unit


def check_times(table: Table, times: Sequence[float]) -> None:
    """Warn of what a person would notice: a few times far from all the rest, or a long span."""
    ordered = sorted(times)
    span, few = ordered[-1] - ordered[0], max(1, len(times) // 20)
    for far, edge in ((ordered[0], few), (ordered[-1], -1 - few)) if len(times) > 2 else ():
        distance = abs(ordered[edge] - far)
        if distance > max(_DAY, 20 * (span - distance)):
            place = f"{table.counts_in} {table.lines[times.index(far)]}"
            table.warnings.append(
                f"the time of {place} is {distance / _DAY:,.1f} days from the rest"
            )
            return
    if span > _LIKELY_SPAN:
        advice = "check the column, and its unit: time_ms, time_us or time_ns"
        table.warnings.append(f"the times span {span / _YEAR:,.0f} years; {advice}")


def _read_numbers(table: Table, role: str, stated: str) -> tuple[list[float], str]:
    if any(text[-1:].isalpha() for text in table.values[role]):
        parts = list(map(_split_unit, table.values[role]))
        table.values[role], table.values["unit"] = ([*own] for own in zip(*parts, strict=True))
    texts = table.values[role] = table.number_texts(role)
    units, since = table.values.pop("unit", [""] * len(texts)), ""
    if all(map(_ROUNDED.fullmatch, texts)) and _unix_unit(float(texts[0])):
        problem = f"a spreadsheet has rounded the time to {texts[0]}; save it with all its digits"
        raise table.error(table.lines[0], problem)
    if stated in _UNITS or any(units):
        units = [unit or (stated if stated in _UNITS else "s") for unit in units]
    elif moments := _compact_times(texts):
        table.notes.append("times are read as YYYYMMDDhhmm[ss]")
        return _from_first(moments), "dates"
    elif mostly(lambda text: _unix_unit(float(text)), texts[:: len(texts) // SAMPLE_ROWS + 1]):
        units, since = table.parse(_unit_of_unix_time, texts), " since 1970"
        texts = table.values[role]
    else:
        units = ["s"] * len(texts)
        _warn_of_dates(table, texts)
    used = set(units)
    in_words = " and ".join(name for unit, (_, name) in _UNITS.items() if unit in used) + since
    if used == {"s"}:
        return _from_first(list(map(float, texts))), in_words
    if since:
        table.notes.append(f"times are read as {in_words}")
    # A float has too few digits for a Unix time in nanoseconds.
    exact = [Decimal(text) * _UNITS[unit][0] for text, unit in zip(texts, units, strict=True)]
    first = min(exact)
    return [float(time - first) for time in exact], in_words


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


def _warn_of_dates(table: Table, texts: Sequence[str]) -> None:
    """Warn if numbers that are read as seconds look like dates."""
    if all(_FIRST_DAY <= float(text) <= _LAST_DAY for text in texts) and any(
        round(value, 4) != value for value in map(float, texts)
    ):
        table.warnings.append(
            "times are read as seconds; if they are a spreadsheet's days, name the column time_days"
        )
    elif all(map(_COMPACT_DATE.fullmatch, texts)):
        table.warnings.append("times are read as seconds; write a date like 2026-01-31")


def _unit_of_unix_time(text: str) -> str:
    if unit := _unix_unit(float(text)):
        return unit
    advice = "if they have another start, name the column time_s, time_ms or time_us"
    raise InputError(f"{text} is no Unix time, though most of the times are; {advice}")


def _unix_unit(value: float) -> str:
    """The unit in which this is a Unix time of this century, or ""."""
    for power, unit in enumerate(_UNIX_UNITS):
        if _FIRST_UNIX <= value / 1000**power < _LAST_UNIX:
            return unit
    return ""


def _read_clock(table: Table, role: str, order: str) -> list[float]:
    """The Unix time of each time of day, on the day in the column `date` if there is one."""
    days = table.values.get("date", ["2000-01-01"] * len(table.lines))
    table.values[role] = [
        f"{day} {text}" for day, text in zip(days, table.values[role], strict=True)
    ]
    table.parse(_check_clock, table.values[role])
    times = _read_dates(table, role, order)
    for line, (before, time) in zip(table.lines[1:], pairwise(times), strict=True):
        if before - time > _DAY / 2 and "date" not in table.values:
            raise table.error(line, "the times seem to pass midnight; add a column named date")
    return times


def _check_clock(text: str) -> None:
    if not _CLOCK.search(text):
        raise InputError("the time of day is missing")


def _read_dates(table: Table, role: str, order: str) -> list[float]:
    """Each row's Unix time. `order` is "dmy" or "mdy" if the user has said which."""
    texts = table.values[role] = [
        " ".join(t[:_LONGEST].upper().split()) for t in table.values[role]
    ]
    # Each date whose year comes last, with the line where it first occurs.
    dates: dict[str, int] = {}
    for line, text in zip(table.lines, texts, strict=True):
        if match := _DAY_AND_MONTH.match(text):
            dates.setdefault(match[0], line)
    if not dates or order in ("dmy", "mdy"):
        return _read(table, role, day_first=order == "dmy")
    shown = {date: own for date in dates if (own := _order_shown(date))}
    if len(orders := set(shown.values())) == 1:
        table.notes.append(f"dates are read with the {min(orders)} first")
        return _read(table, role, day_first="day" in orders)
    if orders:
        first, *others = shown
        date = next(date for date in others if shown[date] != shown[first])
        problem = f"cannot read the time {date}, since {first} has the {shown[first]} first"
        raise table.error(dates[date], problem)
    one, other = (_read(table, role, day_first=first) for first in (True, False))
    if any(abs(a - one[0] - b + other[0]) > 1 for a, b in zip(one, other, strict=False)):
        date = max(dates, key=lambda date: len(set(map(int, re.findall(r"\d+", date)[:2]))))
        raise table.error(
            dates[date],
            f"{date} could have the day or the month first, and no date in the file tells; "
            "name the column time_dmy or time_mdy",
        )
    return other


def _order_shown(date: str) -> str:
    """Whether a date has the "day" or the "month" first, or "" if it doesn't show."""
    first, second = map(int, re.findall(r"\d+", date)[:2])
    if second <= 12:
        return "day" if 12 < first <= 31 or "." in date else ""
    return "month" if first <= 12 and second <= 31 else ""


def _read(table: Table, role: str, *, day_first: bool) -> list[float]:
    zones: set[str] = set()

    def parse(text: str) -> datetime:
        try:
            return _parse(text, zones, day_first=day_first)
        except (ValueError, ArithmeticError):
            raise InputError(
                f"cannot read the time {text!r}; write every time in seconds, like 12.5, or every "
                "time with its date, like 2026-01-31T08:00:00Z"
                if text
                else "the time is missing"
            ) from None

    moments = table.parse(parse, table.values[role])
    for line, moment in zip(table.lines, moments, strict=True):
        if (moment.tzinfo is None) != (moments[0].tzinfo is None):
            raise table.error(line, "some times have a time zone and others don't")
    if len(zones) > 1 and (unknown := zones - _ZONES.keys() - {""}):
        rows = zip(table.lines, table.values[role], strict=True)
        line = next((line for line, text in rows if min(unknown) in text), table.lines[0])
        raise table.error(line, f"the zone {min(unknown)} is unknown; write it like +01:00")
    times = [moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() for moment in moments]
    if min(times) < _UNSET_BEFORE and median(times) > _FIRST_UNIX:
        return table.parse(_set_time, times)
    return times


def _set_time(time: float) -> float:
    if time < _UNSET_BEFORE:
        raise InputError("the time is decades before the others, as from a clock that wasn't set")
    return time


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
