import gzip
import math
import re
import statistics
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from commonack import InputError
from commonack_device.stdin import MessageSplitter
from commonack_device.traffic.sources import Poisson
from commonack_device.traffic.traffic_file import read_traffic

CLEAN = 'time,device,payload\n0.5,7,21.5 °C\n1.25,12,"open, café"\n1300.5,7,21.5 °C\n'
EXPECTED = [
    (0, 7, "21.5 °C".encode()),
    (0.75, 12, "open, café".encode()),
    (1300, 7, "21.5 °C".encode()),
]


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "traffic.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_traffic(path)[0]

    return read


def test_arrivals_in_a_round_are_poisson():
    rounds, mean = 4000, 5
    arrivals = list(Poisson(devices=10, arrivals=mean, rounds=rounds).generate(2.0, seed=1))
    per_round = Counter(int(arrival.time / 2) for arrival in arrivals)
    counts = [per_round[round] for round in range(rounds)]
    assert sum(counts) == len(arrivals)
    assert abs(statistics.mean(counts) - mean) < 4 * math.sqrt(mean / rounds)
    assert abs(statistics.variance(counts) - mean) < 4 * math.sqrt((mean + 2 * mean**2) / rounds)
    assert {arrival.device for arrival in arrivals} == set(range(1, 11))


def test_replicas_with_one_seed_have_their_own_traffic():
    def times(first):
        traffic = Poisson(first_device=first, devices=10, arrivals=5, rounds=10)
        return {arrival.time for arrival in traffic.generate(1, seed=1)}

    assert times(1) == times(1)
    assert not times(1) & times(11)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        gzip.compress(CLEAN.encode("utf-16")),
        '{"site": "roof"}\n' + CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        "Sensor export\n\n" + CLEAN.replace("\n1.25", "\n,,\n\n1.25"),
        "sep=;\nTime;DEVICE;Payload\n0,5;7;21.5 °C\n1,25;12;open, café\n1300,5;7;21.5 °C",
        "rssi\tpayload\tdevice\ttime\n-9\t21.5 °C\t7\t1300.5\n"
        "-9\t21.5 °C\t0x7\t0.5\n-9\topen, café\t12.0\t1.25\n",
        'time, device, payload\n0.5, 7, 21.5 °C\n1.25, 12, "open, café"\n1300.5, 7, 21.5 °C\n',
        "time,device,payload\n2026-01-31T23:59:59.5Z,7,21.5 °C\n"
        '2026-02-01 01:00:00.25+01:00,12,"open, café"\n2026-02-01T00:21:39.5Z,7,21.5 °C\n',
    ],
    ids=range(12),
)
def test_a_file_reads_the_same_however_it_was_saved(read, content):
    assert read(content) == EXPECTED


def test_payloads_are_kept_byte_for_byte(read):
    rows = read('time,device,payload,payload hex\n0,1," =A1\r\n",\n0,1,,0x00 FF\n0,1,,\n')
    assert [row.payload for row in rows] == [b" =A1\r\n", b"\x00\xff", b""]


@pytest.mark.parametrize(
    ("column", "ids"),
    [
        (["10", "0x10", "007"], [10, 16, 7]),
        (["0000002a", "00000010"], [42, 16]),
        (["70-B3-D5-7E-D0-00-00-01", "70b3d57ed0000001"], [0x70B3D57ED0000001] * 2),
        (["70B3D57ED0001A2B", "70b3d57ed0001a2b", "abc"], [0x70B3D57ED0001A2B] * 2 + [0xBA7816BF]),
        (["eui-0004000000000001", "00 04 00 00 00 00 00 01"], [0x0004000000000001] * 2),
        (["260b00af", "26011234", "7", "26:0B:00:AF"], [0x260B00AF, 0x26011234, 7, 0x260B00AF]),
        (["abc", "5", " abc "], [0xBA7816BF, 5, 0xBA7816BF]),
    ],
)
def test_devices_are_numbers_hardware_addresses_or_names(read, column, ids):
    rows = read("time,device,payload\n" + "".join(f"0,{text},x\n" for text in column))
    assert [row.device for row in rows] == ids


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged or incomplete gzip"),
        (b"PK\3\4", "a ZIP archive or a workbook"),
        ("tiem,devce,paylod\n", "lacks time .*'tiem'"),
        ("time,devce,payload\n0,1,a\n", "--columns device=devce, or say --columns device=none"),
        ("time,device,paylod\n0,1,a\n", "--columns payload=paylod, or say"),
        ("time,device,payload_size\n0,7,1201\n", "line 2: .*'payload_size' .* limit of 1200"),
        ("when,who,what\n1,2,3\n", "no header row .* lacks time.*--columns time="),
        ("time,device,payload\n", "no messages"),
        ("time,device,payload,time\n1,2,3,4\n", "line 1: there are two columns named time"),
        (CLEAN.encode("cp1252"), "line 2: not UTF-8"),
        (CLEAN + '2,7,"a\n3,7,b\n', "line 5: .* check the quotes"),
        (CLEAN + '"1,5",7,a\n', "line 5: .* decimals or thousands"),
        ('time,device,payload\n"1,234",7,a\n', "line 2: .* decimals or thousands"),
        ("time,device,payload\nnoon,7,a\n", "line 2: cannot read the time"),
        ("time,device,payload\n2026-01-01,7,a\n2026-01-01T01:00Z,7,a\n", "line 3: .* time zone"),
        (CLEAN + "2,abc,a\n2,0xba7816bf,a\n", "get one identifier"),
        ("time,device,payload\n0,00000010,a\n", "line 2: .* hex or decimal"),
        (CLEAN + "2,7," + "x" * 1201, "line 5: .* limit of 1200"),
        ("time,device,payload_hex\n0,7,abc\n", "line 2: .* not pairs of hex digits"),
        ("time,device,payload,payload_hex\n0,7,a,00\n", "line 2: both"),
    ],
    ids=range(21),
)
def test_a_bad_file_is_refused_with_its_line_and_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2,7", "the row has only 2"),
        ("2,7,a,b", ".* needs quotes"),
        ("nan,7,a", "time 'nan' is not a number"),
        ("2,,a", "the device is missing"),
        ("2,NULL,a", "the device is missing"),
        ("2,#REF!,a", "the device is missing"),
        ("2,-1,a", "'-1' is not a device"),
        ("2,7.03E+15,a", ".* is not a device"),
        (f"2,{2**64},a", ".* longer than 64 bits"),
    ],
)
def test_one_unreadable_row_is_skipped_with_a_warning_and_many_are_refused(tmp_path, row, cause):
    path = tmp_path / "traffic.csv"
    path.write_text(f"{CLEAN}{row}\n", "utf-8")
    arrivals, account = read_traffic(path)
    assert (arrivals, account.skipped) == (EXPECTED, {"unreadable": 1})
    assert re.search(f"line 5: {cause}", account.warnings[0])
    path.write_text(f"{CLEAN}{row}\n" + "3,7,a\n" * 20 + f"{row}\n" * 3, "utf-8")
    with pytest.raises(InputError, match=f"line 5: {cause}.*at least 4 rows are unreadable"):
        read_traffic(path)


@given(size=st.integers(3, 3000))
def test_lines_do_not_depend_on_how_the_input_is_cut(size):
    data = (
        b"\xef\xbb\xbfa\r\n\n" + b"x" * 1200 + b"\r\n" + b"y" * 1200 + b"\ryy" * 900 + b"\n\xff z "
    )
    splitter = MessageSplitter()
    chunks = [data[start : start + size] for start in range(0, len(data), size)]
    lines = [line for chunk in [*chunks, b""] for line in splitter.feed(chunk)]
    assert len(lines.pop(3)) > 1200
    assert lines == [b"a", b"", b"x" * 1200, b"\xff z "]


def test_utf_16_lines_are_refused_not_mangled():
    with pytest.raises(InputError, match="UTF-16"):
        MessageSplitter().feed("a\n".encode("utf-16"))
