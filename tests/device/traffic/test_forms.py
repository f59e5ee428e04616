"""One known schedule, written in thousands of forms, is read as that schedule or refused."""

import base64
import csv
import io
import json
import random
import re
from collections import Counter
from datetime import UTC, datetime, timedelta, timezone
from typing import NamedTuple

import pytest

from commonack import InputError

FORMS = 3000
START = datetime(2026, 3, 14, 23, 20, tzinfo=UTC)


class Row(NamedTuple):
    second: int
    device: int
    counter: int
    payload: bytes


# It passes midnight. Device 0 restarts, device 1 sends one payload throughout, and device 2
# restarts before each message.
SCHEDULE = [
    Row(0, 0, 0, b"\x0a\x1b\x2c\x3d"),
    Row(7, 1, 811, b"\xfe\x01"),
    Row(130, 2, 0, b"\x5a"),
    Row(600, 0, 1, b"\x0a\x1b\x2c\x3e"),
    Row(607, 1, 812, b"\xfe\x01"),
    Row(1200, 0, 2, b"\x00\xff\x10"),
    Row(1330, 2, 0, b"\x5a"),
    Row(1807, 1, 814, b"\xfe\x01"),
    Row(2400, 0, 0, b"\x0a\x1b\x2c\x3d"),
    Row(2407, 1, 815, b"\xfe\x01"),
    Row(2530, 2, 0, b"\x5a"),
    Row(3000, 0, 1, b"\x0a\x1b\x2c\x3e"),
]


def moment(row):
    return START + timedelta(seconds=row.second)


def unix(row):
    return int(moment(row).timestamp())


def dated(form):
    return lambda row: moment(row).strftime(form)


def as_base64(row):
    return base64.b64encode(row.payload).decode()


CLOCK_NAMES = ["time", "Timestamp", "ts", "received_at", "Date Time", "_time", "recvTime", "Zeit"]
# Each way to write the time: the names that its column may have, and its value.
TIMES = [
    (["time", "Time (s)", "timestamp", "t"], lambda row: row.second + 5),
    (["time_ms", "Time [ms]", "timestampMs"], lambda row: row.second * 1000),
    (["time_us", "t (µs)"], lambda row: row.second * 10**6),
    (["time"], lambda row: f"{row.second * 1000}ms"),
    *((CLOCK_NAMES, lambda row, n=n: unix(row) * 1000**n) for n in range(4)),
    (CLOCK_NAMES, lambda row: moment(row).isoformat()),
    (CLOCK_NAMES, lambda row: moment(row).astimezone(timezone(timedelta(hours=-5))).isoformat()),
    (CLOCK_NAMES, dated("%Y-%m-%d %H:%M:%S UTC")),
    (CLOCK_NAMES, dated("%d/%m/%Y %H:%M:%S")),
    (CLOCK_NAMES, dated("%m/%d/%y %I:%M:%S %p")),
    (CLOCK_NAMES, dated("%d %b %Y %H:%M:%S")),
    (CLOCK_NAMES, dated("%Y%m%d%H%M%S")),
]
DEVICES = [
    (["device", "node", "Sensor ID", "src", "unit"], lambda row: row.device + 7),
    (["device", "device_name", "entity_id", "LCLid"], lambda row: f"m3-{row.device}"),
    (["device", "DevEUI", "dev_eui"], lambda row: f"70B3D57ED000{row.device:04}"),
    (["dev_addr", "Device Address"], lambda row: f"2601000{row.device}"),
    (["mac", "device"], lambda row: f"b8:27:eb:00:00:0{row.device}"),
]
# With each way to write the payload, the bytes that it stands for.
PAYLOADS = [
    (
        ["payload"],
        lambda row: f"v {row.payload[-1]}, ok",
        lambda row: b"v %d, ok" % row.payload[-1],
    ),
    (["payload_hex", "Data", "hex"], lambda row: row.payload.hex(), lambda row: row.payload),
    (["payload_base64", "frm_payload", "data"], as_base64, lambda row: row.payload),
    (["payload_size", "size"], lambda row: len(row.payload), lambda row: bytes(len(row.payload))),
    ([], None, lambda row: bytes(32)),
]
DECOYS = {
    "Ts": lambda row, rng: round(rng.uniform(18, 25), 1),
    "T": lambda row, rng: rng.randrange(18, 25),
    "timestamp": lambda row, rng: (3 * 10**9 + row.second * 10**6) % 2**32,
    "created_at": lambda row, rng: "2025-11-02T09:00:00Z",
    "installed": lambda row, rng: f"2024-05-1{row.device} 10:00",
    "airtime": lambda row, rng: rng.choice([61.7, 1482.8]),
    "frequency": lambda row, rng: rng.choice([2405000000, 2480000000]),
    "serial": lambda row, rng: 1700000000 + row.device,
    "rssi": lambda row, rng: -rng.randrange(60, 120),
    "sensor": lambda row, rng: round(rng.random(), 3),
    "sensor_type": lambda row, rng: "DHT22",
    "gateway": lambda row, rng: rng.choice(["00000000000000a1", "00000000000000a2"]),
    "length": lambda row, rng: round(rng.uniform(1, 9), 2) + 0.001,
    "count": lambda row, rng: 3,
    "note": lambda row, rng: rng.choice(["time", "device", "a, b", "-"]),
}
SERVERS = [
    lambda row, eui: {
        "time": moment(row).isoformat(),
        "deviceInfo": {"devEui": eui},
        "data": as_base64(row),
        **({"fCnt": row.counter} if row.counter else {}),
    },
    lambda row, eui: {
        "devEUI": eui,
        "rxInfo": [{"time": "1970-01-01T00:00:09Z"}, {}, {"time": moment(row).isoformat()}],
        "fPort": 1,
        "fCnt": row.counter,
        "data": row.payload.hex(),
    },
    lambda row, eui: {
        "end_device_ids": {"dev_eui": eui},
        "received_at": moment(row).isoformat(),
        "uplink_message": {"f_cnt": row.counter, "frm_payload": as_base64(row)},
    },
    lambda row, eui: {
        "dev_eui": eui,
        "reported_at": unix(row) * 1000,
        "fcnt": row.counter,
        "payload": as_base64(row),
    },
]
# What a refusal may give as its cause.
CAUSES = "two columns that could be|known as the device; name it|lacks? time|could be one event"


def rows_of(rng, with_repeats):
    rows = list(SCHEDULE)
    if with_repeats:
        for row in rng.sample(SCHEDULE, 4):
            rows += [row._replace(second=row.second + lag) for lag in rng.sample([0, 1, 4, 90], 2)]
    rows.sort(key=rng.choice([lambda row: row, lambda row: -row.second, lambda row: row[1::-1]]))
    return rows


def as_json(rng, events):
    key = rng.choice(["list", "uplinks", "result"])
    lines = [json.dumps(event) for event in events]
    match rng.randrange(4):
        case 0:
            return json.dumps(events, indent=rng.choice([None, 1]))
        case 1:
            return json.dumps({"links": [{"rel": "next"}], "size": 50, key: events})
        case 2:
            lines = [json.dumps({key: event}) for event in events]
    if rng.random() < 0.5:
        lines.insert(rng.randrange(1, len(lines)), rng.choice(["Connection lost", lines[0][:25]]))
    return "\n".join(lines)


def as_table(rng, names, rows, delimiter, has_header):
    file = io.StringIO()
    writer = csv.writer(file, delimiter=delimiter, lineterminator=rng.choice(["\n", "\r\n"]))
    strays = [[], ["# restarted"], ["Connection lost"], ["n/a"] * len(names)]
    strays += [names] * has_header
    for stray in rng.sample(strays, rng.randrange(3)):
        rows.insert(rng.randrange(1, len(rows) + 1), stray)
    title = rng.choice([[], [], [["Sensor", "export"], []], [["Date", "2026-03-15"]]])
    writer.writerows([*title, names, *rows] if has_header else rows)
    return file.getvalue()


def write_form(rng):
    """A file's text, its --columns, and a function that gives each message's payload."""
    if rng.random() < 0.15:
        server = rng.choice(SERVERS)
        events = [server(row, f"00aa00000000000{row.device}") for row in rows_of(rng, True)]
        return as_json(rng, events), None, lambda row: row.payload
    payload_names, payload, expected = rng.choice(PAYLOADS)
    parts = {"time": rng.choice(TIMES), "device": rng.choice(DEVICES)}
    parts |= {"payload": (payload_names, payload)} if payload else {}
    if rng.random() < 0.5:
        parts["counter"] = (["fcnt", "fCntUp", "Sequence number"], lambda row: row.counter)
    columns = [(rng.choice(names), value) for names, value in parts.values()]
    # Where each role's own name is first among its names, that is the role.
    roles = [names[0] for names, _ in parts.values()]
    roles = [
        {"dev_addr": "device_hex", "mac": "device", "fcnt": "frame_counter"}.get(r, r)
        for r in roles
    ]
    own = [name for name, _ in columns]
    for name in rng.sample(list(DECOYS), rng.randrange(4)):
        if name.casefold() not in map(str.casefold, own):
            columns.append((name, lambda row, name=name: DECOYS[name](row, rng)))
    rng.shuffle(columns)
    names = [name for name, _ in columns]
    rows = [[value(row) for _, value in columns] for row in rows_of(rng, "counter" in parts)]
    layout = rng.choice([*",,;\t| ", "json", "json"])
    has_header = layout == "json" or rng.random() < 0.85
    chosen = None
    if not has_header:
        chosen = ",".join(f"{r}={names.index(n) + 1}" for r, n in zip(roles, own, strict=True))
    elif {"unit", "LCLid"} & set(own) and rng.random() < 0.8:
        chosen = f"device={own[1]}"
    if layout == "json":
        return as_json(rng, [dict(zip(names, row, strict=True)) for row in rows]), chosen, expected
    return as_table(rng, names, rows, layout, has_header), chosen, expected


@pytest.mark.slow
def test_a_schedule_in_any_form_is_read_as_it_is_or_refused_with_a_cause(read):
    outcomes = Counter()
    for seed in range(FORMS):
        text, columns, payload_of = write_form(random.Random(seed))
        context = f"seed {seed}, --columns {columns}\n{text}"
        try:
            arrivals, _ = read(text, columns)
        except InputError as error:
            cause = re.search(CAUSES, str(error)) or pytest.fail(f"{error}\n{context}")
            outcomes[cause[0]] += 1
            continue
        devices = list(dict.fromkeys(arrival.device for arrival in arrivals))
        found = [(time, devices.index(device), payload) for time, device, payload in arrivals]
        assert found == [(row.second, row.device, payload_of(row)) for row in SCHEDULE], context
        outcomes["read"] += 1
    print(outcomes)
    assert outcomes["read"] >= 0.9 * FORMS
