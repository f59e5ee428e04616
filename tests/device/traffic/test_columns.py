"""Which columns are read, in tables and logs of every layout."""

import io
import json
import re
import tarfile

import pytest

from commonack import InputError
from commonack_device.traffic.traffic_file import read_traffic
from tests.support import DATA, needs_data

A, B, C = "2025-06-01 10:00:00", "2025-06-01 10:00:20", "2025-06-01 10:01:00"
UNIX = 1748772000


def table(*rows):
    return "".join(f"{row}\n" for row in rows)


def events(make):
    """Three events, from two devices, at A, B and C."""
    return [make(*row) for row in zip((A, B, C), (0, 20, 60), (1, 2, 1), strict=True)]


def lines(make):
    return table(*(one if isinstance(one, str) else json.dumps(one) for one in events(make)))


def outline(arrivals):
    """Each message's time, and its device by order of appearance."""
    devices = list(dict.fromkeys(arrival.device for arrival in arrivals))
    return [(time, devices.index(device)) for time, device, _ in arrivals]


def below(header, make):
    return table(header) + lines(make)


# Each file has the same three messages. With it are any --columns, and the first payload.
FILES = {
    "ts in milliseconds": (
        below("ts,device,payload", lambda t, s, d: f"{UNIX + s}000,{d},a"),
        b"a",
    ),
    "a temperature named Ts": (
        below("Ts,date,device,payload", lambda t, s, d: f"2{d}.5,{t},{d},a"),
        b"a",
    ),
    "dates of an unknown name": (
        below("T,Zeit,device,payload", lambda t, s, d: f"2{d},{t},{d},a"),
        b"a",
    ),
    "a gateway's counter": (
        below("timestamp,datetime,node,size", lambda t, s, d: f"{10**9 + s * 10**7},{t},{d},1"),
        bytes(1),
    ),
    "two times that agree": (
        below("epoch,datetime,node,size", lambda t, s, d: f"{UNIX + s},{t},{d},1"),
        bytes(1),
    ),
    "a date that every row has": (
        below("created_at,timestamp,node,hex", lambda t, s, d: f"{A},{t},{d},0f"),
        b"\x0f",
    ),
    "a reading named sensor": (
        below("time,sensor,mote,payload", lambda t, s, d: f"{s},0.{s}5,{d},a"),
        b"a",
    ),
    "an EUI beside an address that changes": (
        below("time,dev_addr,dev_eui,size", lambda t, s, d: f"{s},260b00{s:02},{'a' * 15}{d},1"),
        bytes(1),
    ),
    "a gateway's address in JSON": (
        lines(lambda t, s, d: {"time": t, "gateway": {"eui": "a" * 16}, "node": d, "size": 1}),
        bytes(1),
    ),
    "short hex that looks like a number": (
        below("time,device,Data", lambda t, s, d: f"{s},1234E{d},0a"),
        b"\x0a",
    ),
    "control codes around a number": (
        below("time,device", lambda t, s, d: f"\x1f{s},{d}"),
        bytes(32),
    ),
    "a header that comes again with more columns": (
        table("time,device,payload", "0,1,a", "time,fcnt,device,payload", "20,1,2,a", "60,2,1,a"),
        b"a",
    ),
    "no payload": (below("time,device,rssi", lambda t, s, d: f"{s},{d},-90"), bytes(32)),
    "a date and a time of unknown names": (
        below("Datum;Zeit;Sensor", lambda t, s, d: f"{t.replace(' ', ';')};{d}"),
        bytes(32),
    ),
    "aligned with spaces": (
        below("#  time   node payload", lambda t, s, d: f"{s:>6} {d:>6}  a "),
        b"a",
    ),
    "a title that names a column": (
        below("Date,2025-06-02\nSensor,Zeit", lambda t, s, d: f"{d},{t}"),
        bytes(32),
    ),
    "a header that comes again in another order": (
        table(
            "time,device,payload", "0,1,a", "20,2,a", "#next,table", "payload,time,device", "a,60,1"
        ),
        b"a",
    ),
    "a device that starts as a comment does": (
        below("device,time,payload", lambda t, s, d: f"#{d},{s},a"),
        b"a",
    ),
    "a serial log": (
        table(
            f"{UNIX};Started", f'{UNIX};a8-1;"on; up', f"{UNIX + 20};a8-2;x", f"{UNIX + 60};a8-1;"
        ),
        b'"on; up',
    ),
    "numbers, and no header": (
        lines(lambda t, s, d: f"{t} {s} {d} 19.5 2.7"),
        "date=1,time=2,device=4,payload=5",
        b"19.5",
    ),
    "a time that spaces have cut in two": (
        lines(lambda t, s, d: f"{t} {d} door is open"),
        "time=1,device=3,payload=4-",
        b"door is open",
    ),
    "a remark that is no header": (
        table(f"{UNIX} 1 a", "device restarted", f"{UNIX + 20} 2 a", f"{UNIX + 60} 1 a"),
        "time=1,device=2,payload=3",
        b"a",
    ),
    "events with an empty list": (
        lines(lambda t, s, d: {"at": t, "who": d, "tags": [] if s else [{"a": 1}]}),
        "device=who",
        bytes(32),
    ),
    "a first page with no events": (
        table('{"page": 0, "rows": null}')
        + lines(lambda t, s, d: {"page": 1, "rows": [{"time": t, "node": d, "size": 1}]}),
        bytes(1),
    ),
    "numbers under a header": (
        below("x,x,y", lambda t, s, d: f"{d},{s},0b"),
        "time=2,device=1,payload_hex=3",
        b"\x0b",
    ),
    "a size that is none": (
        below("time,device,length", lambda t, s, d: f"{s},{d},{s}00"),
        "payload=none",
        bytes(32),
    ),
    "events under any key": (
        json.dumps(
            {
                "links": [{"rel": "next"}],
                "size": 3,
                "found": events(lambda t, s, d: {"at": t, "node": d}),
            }
        ),
        bytes(32),
    ),
    "a wrapper that names the device": (
        lines(lambda t, s, d: {"device": d, "size": 9, "readings": [{"time": t, "hex": "0c"}]}),
        b"\x0c",
    ),
    "an event with a list of gateways": (
        lines(lambda t, s, d: {"time": t, "node": d, "size": 1, "rx": [{"time": A}, {"time": A}]}),
        bytes(1),
    ),
    "a line that was cut short": (
        lines(lambda t, s, d: {"time": t, "node": d, "size": 1}).replace(
            "\n", '\n{"time": "2\n', 1
        ),
        bytes(1),
    ),
    "a clock that was not set": (
        below("time,device,payload\n1970-01-01 00:00:07,3,b", lambda t, s, d: f"{t},{d},a"),
        b"a",
    ),
    "a Unix time of 0": (
        below("time,device,payload\n0,3,b", lambda t, s, d: f"{UNIX + s},{d},a"),
        b"a",
    ),
    # The forms of other programs, with made-up values.
    "The Things Network 2": (
        lines(
            lambda t, s, d: {
                **{"dev_id": f"n{d}", "counter": s, "payload_raw": "AQI="},
                "metadata": {"time": t, "gateways": [{"timestamp": 1220910331, "time": A}]},
            }
        ),
        b"\1\2",
    ),
    "ThingPark": (
        lines(
            lambda t, s, d: {
                "DevEUI_uplink": {
                    **{"Time": t, "DevEUI": f"402C76500000000{d}", "FCntUp": s, "FCntDn": 1},
                    **{"payload_hex": "0230", "mic_hex": "61fa24cf", "DevAddr": f"04D284{s:02}"},
                }
            }
        ),
        b"\x02\x30",
    ),
    "LORIOT": (
        lines(
            lambda t, s, d: {
                **{"cmd": "rx", "seqno": s + 31, "EUI": f"2CF7F1205260000{d}", "fcnt": s},
                **{"ts": (UNIX + s) * 1000, "freq": 867900000, "data": "01006c"},
            }
        ),
        b"\x01\x00\x6c",
    ),
    "AWS IoT Core for LoRaWAN": (
        lines(
            lambda t, s, d: {
                **{"WirelessDeviceId": f"65d128ab-{d}", "PayloadData": "AQI="},
                "WirelessMetadata": {
                    "LoRaWAN": {"DevEui": f"{d:016}", "Gateways": [{"Snr": 5}], "Timestamp": t}
                },
            }
        ),
        b"\1\2",
    ),
    "rtl_433": (
        lines(lambda t, s, d: {"time": t, "model": "Tower", "id": 160 + d, "temperature_C": 2.5}),
        "device=id",
        bytes(32),
    ),
    "Wireshark": (
        below(
            '"No.","Time","Source","Destination","Protocol","Length","Info"',
            lambda t, s, d: f'"1{s}","{s}.5","192.0.2.{d}","192.0.2.9","UDP","56","5 > 7, Len=14"',
        ),
        "device=Source",
        bytes(56),
    ),
    "Sensor.Community": (
        below(
            "sensor_id;sensor_type;location;lat;lon;timestamp;P1;durP1",
            lambda t, s, d: f"733{d};SDS011;370{d};42.632;23.378;{t.replace(' ', 'T')};12.55;",
        ),
        bytes(32),
    ),
    "times with an exponent": (
        below(
            '"ts","device","co","light"',
            lambda t, s, d: f'"1.7487720{s:02}5E9","b8:27:eb:00:00:0{d}","0.0049","false"',
        ),
        bytes(32),
    ),
    "London's smart meters": (
        below(
            "LCLid,stdorToU,DateTime,KWH/hh (per half hour) ",
            lambda t, s, d: f"MAC00000{d},Std,{t}.0000000, 0.1 ",
        ),
        "device=LCLid",
        bytes(32),
    ),
    "Adafruit IO": (
        below(
            "id,value,feed_id,created_at,lat,lon,ele",
            lambda t, s, d: f"0F0K895WA{s},19.20,178514{d},{t} UTC,,,",
        ),
        "device=feed_id,payload=value",
        b"19.20",
    ),
    "a gateway's packet logger": (
        below(
            "gateway ID,node MAC,UTC timestamp,us count,frequency,status,size,RSSI,payload",
            lambda t, s, d: f"AA,0{d},{t}.000Z,{10**9 + s * 10**6},868100000,CRC_OK,2,-80,40A1",
        ),
        "device=node MAC,payload_hex=payload",
        b"\x40\xa1",
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_its_three_messages(read, name):
    content, *columns, payload = FILES[name]
    arrivals, account = read(content, *columns)
    assert outline(arrivals) == [(0, 0), (20, 1), (60, 0)]
    assert (arrivals[0].payload, account.span_s) == (payload, 60)
    assert len(account.warnings) == account.skipped.get("unreadable", 0)


@pytest.mark.parametrize(
    "name",
    ["rtl_433", "Wireshark", "London's smart meters", "Adafruit IO", "numbers, and no header"],
)
def test_devices_in_a_column_of_unknown_name_are_never_merged(read, name):
    content, columns, _ = FILES[name]
    with pytest.raises(InputError, match=f"--columns {re.search('device=[^,]*', columns)[0]}"):
        read(content)


@pytest.mark.parametrize(
    ("header", "make", "choices"),
    [
        ("time,timestamp,device", lambda t, s, d: f"{s // 2},{t},{d}", "time=time|time=timestamp"),
        ("t,Zeit,device", lambda t, s, d: f"{s // 2},{t},{d}", "time=t|time=Zeit"),
        ("time,node,sensor", lambda t, s, d: f"{s},{d},s{s}", "device=node|device=sensor"),
        (
            "time,device,size,Size (bytes)",
            lambda t, s, d: f"{s},{d},1,2",
            'payload_size=size|"payload_size=Size (bytes)"',
        ),
    ],
)
def test_where_two_columns_fit_the_error_gives_the_columns_that_settle_it(
    read, header, make, choices
):
    content = below(header, make)
    with pytest.raises(InputError, match="two columns that could be") as refusal:
        read(content)
    advised = str(refusal.value).partition("choose with --columns ")[2].split(" or --columns ")
    assert advised == choices.split("|")
    first, second = (read(content, one.strip('"'))[0] for one in advised)
    assert first != second


def test_the_advice_keeps_the_columns_that_were_already_named(read):
    with pytest.raises(InputError, match="--columns payload=v,device=who, or say"):
        read(below("time,who,v", lambda t, s, d: f"{s},{d},a"), "payload=v")


def test_columns_are_judged_by_rows_from_all_over_a_long_file(read):
    rows = (f"{n},{n // 3000},probe" for n in range(6000))
    with pytest.raises(InputError, match="could be the device, 'node' and 'sensor'"):
        read(table("time,node,sensor", *rows))


def test_a_file_with_no_device_and_no_payload_says_what_was_assumed(read):
    content = below("created_at,entry_id,field1", lambda t, s, d: f"{t},{s},2{d}.5")
    arrivals, account = read(content, payload_bytes=5)
    assert arrivals == [(time, 1, bytes(5)) for time in (0, 20, 60)]
    assert account.notes[1:] == [
        "no column is the device, so all messages are from device 1",
        "no column is the payload, so each has 5 bytes (--payload-bytes)",
    ]
    assert read(FILES["Wireshark"][0], "device=none")[1].devices == 1


def test_a_thingspeak_channel_gives_its_feeds_and_not_its_own_date(read):
    feeds = events(lambda t, s, d: {"created_at": t, "entry_id": s, "field1": f"2{d}.5"})
    content = json.dumps({"channel": {"id": 9, "created_at": "2020-01-01"}, "feeds": feeds})
    assert outline(read(content)[0]) == [(0, 0), (20, 0), (60, 0)]


def packed_with_tar():
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("events.json"))
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (packed_with_tar(), "is a tar archive; unpack it"),
        (FILES["a size that is none"][0], "line 3: the column 'length' .* --columns payload=none"),
        (
            table("time,device,payload", "0,1,a", "time,payload,x", "1,a,2"),
            "line 3: .* lacks device",
        ),
        (table("time,node", "0,1E+00", "1,2E+00"), "known as the device; .* device=node"),
        (table("time,id", "0,1", "5,2", "9,3"), "known as the device; .* device=id"),
        (table("time,meter", "0,205", "5,101", "9,317"), "known as the device; .* device=meter"),
        (table("timestamp,node"), "has a header but no messages"),
        (table("time,payload_size", "0,1.000"), "line 2: payload_size '1.000' is not a number"),
        (table("time device payload", f"{A} 1 a"), "line 2: 4 values under 3"),
        (
            table("time,device", "1.74877E+12,1", "1.74878E+12,2"),
            "line 2: a spreadsheet has rounded",
        ),
        (json.dumps({"ts": 9, "a": [{"time": 1}, {"time": 2}]}), "one event, or a list .* 'a'"),
        (json.dumps({"a": [{"time": 1}], "b": [{"time": 2}]}), "events under both 'a' and 'b'"),
        (lines(lambda t, s, d: {"meter": {"id": d}, "rows": [{"time": t}]}), "device=meter.id"),
        (lines(lambda t, s, d: {"a": {"b": {"time": t}}, "meter": {"id": d}}), "device=meter.id"),
        (
            table("time,device", "13/01/2025,1", "14/01/2025,1", "01/02/2025,1", "01/15/2025,1"),
            "line 5: .* since 13/01/2025 has the day first",
        ),
    ],
    ids=range(15),
)
def test_a_file_that_would_be_misread_is_refused(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def chirpstack_3(*payloads):
    uplink = {"devEUI": "00aa000000000009", "fPort": 1}
    return json.dumps([uplink | {"time": n, "data": data} for n, data in enumerate(payloads)])


@pytest.mark.parametrize(
    ("content", "payload", "warning"),
    [
        (
            chirpstack_3("00ff10ab", "", "0b"),
            b"\0\xff\x10\xab",
            "read as hex; .*payload_base64=data",
        ),
        (chirpstack_3("AB12"), b"\0\x1dv", "read as base64; .*payload_hex=data"),
        (table("time,payload_base64", "0,00ff10ab"), b"\xd3G\xdf\xd7F\x9b", "if they are hex"),
        (table("time,payload", "0,00ff"), b"00ff", "read as text; .*payload_hex=payload"),
        (table("time,payload", "0,AQI="), b"AQI=", "read as text; .*payload_base64=payload"),
        (
            table("time,payload", "0,a", "60,a", "9000000,a"),
            b"a",
            "line 4 is 104.2 days from the rest",
        ),
        (table("time,payload", "2001-01-01,a", "2025-01-01,a"), b"a", "span 24 years"),
        (table("time,n,payload", "0,1,a", "0,2,a"), b"a", "some rows share a time"),
        (table("Ts,payload", "21.5,a", "23.0,a", "20.5,a"), b"a", "check that Ts is the time"),
        (table("date,time,payload", "2025-06-01,5,a", "2025-06-02,9,a"), b"a", "date is not used"),
    ],
    ids=range(10),
)
def test_a_reading_that_a_person_would_doubt_has_a_warning(read, content, payload, warning):
    arrivals, account = read(content)
    assert (arrivals[0].payload, len(account.warnings)) == (payload, 1)
    assert re.search(warning, account.warnings[0])


@pytest.mark.parametrize("payloads", [("AAAAAAAA",), ("00ff10ab", "AQI=")])
def test_base64_that_is_hex_by_chance_stays_base64(read, payloads):
    arrivals, account = read(chirpstack_3(*payloads))
    assert (len(arrivals[0].payload), account.warnings) == (6, [])


def test_a_gateway_whose_clock_is_not_set_gives_way_to_the_next(read):
    def uplink(t, s, d):
        gateways = [{"time": "1970-01-01 00:00:09"}, {}, {"time": t}][d - 1 :]
        return {"devEUI": f"00aa00000000000{d}", "fPort": 1, "rxInfo": gateways}

    assert outline(read(lines(uplink))[0]) == [(0, 0), (20, 1), (60, 0)]


@needs_data
@pytest.mark.parametrize(
    ("name", "columns", "expected"),
    [
        ("ts-ms-epoch.csv", None, (3, 2, 30)),
        ("date-and-Ts.csv", None, (4, 2, 1800)),
        ("datetime-and-gateway-timestamp.csv", "payload_hex=Data", (4, 1, 1800)),
        ("helium-repeats.jsonl", None, (3, 1, 1200)),
        ("cs4-retries.jsonl", None, (2, 1, 600)),
        ("loed-two-gateways.csv", None, (2, 2, 600)),
        ("cs3-hex-data.jsonl", None, (3, 1, 1200)),
        ("cs3-gateway-clock-1970.jsonl", None, (3, 1, 1200)),
        ("cs3-one-without-time.jsonl", None, (2, 1, 1200)),
        ("loed-bad-crc.csv", None, (2, 2, 600)),
        ("home-assistant.csv", None, (3, 2, 1200)),
        ("sigfox.csv", None, (3, 2, 1200)),
        ("influx-two-tables.csv", "payload=_value", (3, 2, 1200)),
        (
            "paged-list.json",
            "time=recvTime,device=endDevice.devEui,payload_hex=payload",
            (3, 2, 1200),
        ),
        ("iotlab-serial.log", None, (3, 2, 20)),
        ("intel-no-header.txt", "date=1,time=2,device=4,payload=5", (3, 2, 60)),
        ("one-device-no-column.csv", "payload=field1", (3, 1, 1200)),
        ("no-payload-column.csv", None, (3, 2, 20)),
        ("length-not-bytes.csv", "payload=none", (3, 2, 172800)),
    ],
)
def test_logs_from_the_field(name, columns, expected):
    _, account = read_traffic(DATA.parent / "cases" / name, columns)
    assert (account.messages, account.devices, account.span_s) == expected
