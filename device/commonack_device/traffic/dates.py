"""Reading dates and times of day as people and programs spell them (docs/files.md, "Times")."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone
from itertools import pairwise

from commonack.files.tables.table import Cell, Table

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
_NO_DATE = datetime(4, 1, 1)
_LONGEST = 100


def read_dates(table: Table, cells: Sequence[Cell], order: str) -> list[float]:
    """Each cell's Unix time. `order` is "dmy" or "mdy" if the user has said which.

    Raises InputError.
    """
    cells = [Cell(line, " ".join(text[:_LONGEST].upper().split())) for line, text in cells]
    if all(_TIME_OF_DAY.fullmatch(text) for _, text in cells):
        if "date" not in table.columns:
            return _times_of_day(table, cells)
        days = (text.strip()[:_LONGEST].upper() for _, text in table.columns["date"])
        cells = [Cell(line, f"{day} {text}") for day, (line, text) in zip(days, cells, strict=True)]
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


def _times_of_day(table: Table, cells: Sequence[Cell]) -> list[float]:
    times = _read(
        table, [Cell(line, f"2000-01-01 {text}") for line, text in cells], day_first=False
    )
    for cell, (before, time) in zip(cells[1:], pairwise(times), strict=True):
        if before - time > 12 * 3600:
            raise table.error(cell.line, "the times seem to pass midnight; add a column named date")
    return times


def _read(table: Table, cells: Sequence[Cell], *, day_first: bool) -> list[float]:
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
