"""Times in the units and spellings that people use."""

import pytest

from commonack import InputError
from commonack.files.table import read_csv
from commonack_device.traffic.times import DATE, TIME, check_times, read_times


def read(*texts, header="time"):
    table = read_csv("t.csv", "\n".join([header + "|", *texts]), [TIME, DATE])
    times, _ = read_times(table)
    check_times(table, times)
    return times, table


@pytest.mark.parametrize(
    ("first", "second", "gap", "note"),
    [
        ("1750000000", "1750000002.5", 2.5, None),
        ("1750000000000", "1750000002500", 2.5, "milliseconds since 1970"),
        ("1.75e12", "1.7500000025E+12", 2.5, "milliseconds since 1970"),
        ("1750000000000000", "1750000002500000", 2.5, "microseconds since 1970"),
        ("1750000000000000001", "1750000000000000003", 2e-9, "nanoseconds since 1970"),
        ("1750000000", "1750000002500", 2.5, "seconds and milliseconds since 1970"),
        ("20251231235959", "20260101000003", 4, "YYYYMMDDhhmm[ss]"),
        ("202512312359", "202601010001", 120, "YYYYMMDDhhmm[ss]"),
        ("20251231235959500", "20260101000000000", 0.5, "YYYYMMDDhhmm[ss]"),
        ("500 ms", "2min", 119.5, None),
        ("2025-06-01 08:00:00 UTC", "2025-06-01 08:00:02 GMT", 2, None),
        ("2025-06-01 08:00:00 +0000 UTC", "2025-06-01 10:00:02 +0200 CEST", 2, None),
        ("2025-06-01 08:00:00 UTC", "2025-06-01 10:00:02 UTC+2", 2, None),
        ("2025-03-30 01:59:59 CET", "2025-03-30 03:00:01 CEST", 2, None),
        ("2025-06-01 08:00:00 WIB", "2025-06-01 08:00:02 WIB", 2, None),
        ("2025/6/1 8:00", "2025/06/02 8:00:02", 86402, None),
        ("31/01/2024 18:13", "01/02/2024 18:14", 86460, "the day first"),
        ("1/31/24 11:59 PM", "2/1/24, 12:01 AM", 120, "the month first"),
        ("01.02.2024 18:13", "02.02.2024 18:13", 86400, "the day first"),
        ("01/02/2024 18:13", "01/02/2024 18:14", 60, None),
        ("31-Jan-2024 18:13", "1 February 2024 18:13", 86400, None),
        ("Wed, 31 Jan 2024 18:13:00 GMT", "Wed, 31 Jan 2024 19:13:02 +0100", 2, None),
        ("Jan 31, 2024 @ 18:13:00.250", "Jan 31, 2024 @ 18:13:01.000", 0.75, None),
        (
            "Wed Jan 31 2024 18:13:00 GMT+0100 (Central European Time)",
            "2024-01-31T17:13:02Z",
            2,
            None,
        ),
        ("9:59:59", "10:00:01,5", 2.5, None),
    ],
)
def test_two_times_are_as_far_apart_as_they_say(first, second, gap, note):
    times, table = read(second, first)
    assert times == [pytest.approx(gap, rel=1e-6), 0]
    assert ([text.endswith(note) for text in table.notes], table.warnings) == (
        [True] * bool(note),
        [],
    )


@pytest.mark.parametrize(
    ("header", "texts", "gap"),
    [
        ("time_ms", ["0", "1500"], 1.5),
        ("Timestamp [µs]", ["0", "1500"], 0.0015),
        ("time_s", ["1750000000000", "1750000000002"], 2),
        ("time_days", ["45000.25", "45000.75"], 43200),
        ("time_dmy", ["01/02/2024", "02/02/2024"], 86400),
        ("time_mdy", ["01/02/2024", "02/02/2024"], 31 * 86400),
        ("Date|Time", ["31/01/2024|23:59", "01/02/2024|00:01"], 120),
    ],
)
def test_a_columns_name_settles_its_unit_and_order(header, texts, gap):
    assert read(*texts, header=header)[0] == [0, gap]


@pytest.mark.parametrize(
    ("texts", "advice"),
    [
        (["0", "5000000000"], "time_ms"),
        (["45000.25", "45000.750116"], "time_days"),
        (["20240131", "20240201"], "2026-01-31"),
    ],
)
def test_numbers_that_may_not_be_seconds_are_still_seconds_with_a_warning(texts, advice):
    times, table = read(*texts)
    assert times[1] == float(texts[1]) - float(texts[0])
    assert advice in table.warnings[0]


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["01/01/2024", "01/02/2024"], "line 3: 01/02/2024 could have the day or the month first"),
        (["13/01/2024", "01/13/2024"], "line 3: cannot read the time"),
        (["2024-01-01", "2024-13-01 08:00"], "line 3: cannot read the time"),
        (["2024-01-01", "12"], "line 3: cannot read the time"),
        (["Jan 5 10:00"], "line 2: cannot read the time"),
        (["2025-06-01 08:00 WIB", "2025-06-01 08:00 UTC"], "line 2: the zone WIB is unknown"),
        (["23:59", "00:01"], "line 3: the times seem to pass midnight"),
    ],
)
def test_a_time_that_would_have_to_be_guessed_is_refused(texts, cause):
    with pytest.raises(InputError, match=cause):
        read(*texts)
