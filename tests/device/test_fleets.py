"""Scenarios with fleets as people type them, and the identifiers that the fleets get."""

import pytest

from commonack import InputError
from commonack.options.definitions import EXPERIMENT_OPTIONS
from commonack.options.given import Given
from commonack_device.fleets import container_shares, named_fleets, uplinks_of
from commonack_device.traffic.sources import devices_of

CLEAN = """max_tx = 3
[fleets.near]
devices = 10
[fleets.far]
devices = 5
max_tx = 6
"""


@pytest.fixture
def read(tmp_path):
    (tmp_path / "t.csv").write_text("time,device,payload\n0,3,a\n1,14,b\n2,3,c\n")

    def read(content, **options):
        path = tmp_path / "s.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return named_fleets(Given.from_arguments(EXPERIMENT_OPTIONS, options, path))

    return read


def identifiers(fleets):
    return {fleet.name: list(devices_of(fleet.traffic)) for fleet in fleets}


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "  # a note\n\n\t"),
        CLEAN.replace("fleets", "Fleets").replace("max_tx", "Max-Tx"),
        CLEAN.replace("[fleets.far]", '[ fleets . "far" ]'),
        CLEAN.replace("[fleets.near]", "[fleets]\n[fleets.near]"),
        CLEAN.replace("= 5", '= "5"'),
        "fleets.near.devices = 10\nfleets.far.devices = 5\nfleets.far.max_tx = 6\nmax_tx = 3",
        "max_tx = 3\n[fleets]\nnear = {devices = 10}\nfar = {devices = 5, max_tx = 6}",
        "fleets = {near = {devices = 10}, far = {devices = 5, max_tx = 6}}\nmax_tx = 3",
    ],
    ids=range(11),
)
def test_fleets_read_the_same_however_they_were_typed(read, content):
    assert read(content) == read(CLEAN)


def test_a_fleets_own_value_beats_an_argument_which_sets_the_top_level(read):
    assert [fleet.config.max_tx for fleet in read(CLEAN)] == [3, 6]
    assert [fleet.config.max_tx for fleet in read(CLEAN, max_tx=9)] == [9, 6]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("ack_bits = 512", "ack_bits can't differ between fleets; set it at the top level"),
        ('radio = "lora"', "radio can't differ between fleets"),
        ("version = 1", "set it at the top level, before any fleet"),
        ("container = 2", "did you mean containers?"),
        ("arivals = 2", "did you mean arrivals?"),
        ("xyz = 2", "a fleet has "),
        ("Max-Tx = 2", "max_tx is set twice"),
        ("max_tx = 2", "Cannot overwrite"),
        ("[fleet.alarms]", "with an s"),
        ("[alarms]", "or in [fleets.NAME]"),
        ("[[fleets.alarms]]", "alarms is no table"),
        ("[fleets.near]", "a table comes only once"),
        ("[Fleets.alarms]", "spell fleets the same way"),
        ("[fleets.Near]", "near and Near are too much alike"),
        ("[fleets.fire alarms]", "with no spaces"),
        ("[fleets.zähler]", "ASCII name"),
        ('[fleets."fire alarms"]', "a fleet's name has 1 to 40 letters"),
        ('[fleets."a.b"]', "a fleet's name has"),
        ('[fleets.""]', "a fleet's name has"),
        (f"[fleets.{'a' * 41}]", "a fleet's name has"),
        ("[fleets.far.downlink]", "downlink is a table; give it a value"),
        ("downlink.snr_db = 3", "downlink is a table"),
        ("downlink = erasure:0.1", "straight quotes"),
        ('downlink = "erasure:2"', "the erasure probability"),
        ('uplink = "erasure:2"', "the erasure probability"),
        ('uplink = "aloha:slots=10"', "all fleets collide in the same slots"),
        ('arrivals = "many"', "'many' is not a number"),
        ("arrivals = [1, 2]", "'1,2' is not a number"),
        ("arrivals = 0", "must be from"),
        ("containers = 0", "must be from 1 to 5"),
        ("containers = 6", "must be from 1 to 5"),
        ("confirm = 1e-6", "applies only with --repair"),
        ("speed = 2", "applies only to --traffic"),
        ('traffic = "t.csv"', "names its own devices"),
        ("id = -1", "fleets.far.id"),
    ],
)
def test_a_mistake_below_a_table_is_refused_with_its_line_and_cause(read, line, cause):
    with pytest.raises(InputError, match=r"s\.toml, line 7\b") as refusal:
        read(CLEAN + line)
    assert cause in str(refusal.value)


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        ('\n[[fleets]]\nname = "near"', 2, "write a table for each fleet"),
        ("\n[fleets]", 2, "write a table for each fleet"),
        ('\nfleets = ["near", "far"]', 2, "write a table for each fleet"),
        ("[fleets]\ndevices = 5", 2, "a fleet's options go under its name"),
        ("containers = 2\n[fleets.a]", 1, "belongs in a fleet's table"),
        ("fleets.a.devices = 5\nfleets.a.mtu = 99\nfleets.b.devices = 5", 2, "can't differ"),
        ("[fleets]\na = {devices = 5}\nb = {devices = 0}", 3, "fleets.b.devices"),
        ("[fleets.a]\narrivals = 1\nperiod = 5", 3, "can't be combined"),
        ("[fleets.a]\nid = 1\n[fleets.b]\nid = 1000", 4, "a has the device 0x000003e8 too"),
        ('[fleets.a]\nid = 9\n[fleets.b]\ntraffic = "t.csv"', 4, "a has the device 0x0000000e"),
        ('[fleets.a]\ntraffic = "t.csv"\n[fleets.b]\ntraffic = "t.csv"', 4, "a has the device"),
        ("senders = 9\ndevices = 10\n[fleets.a]\ndevices = 99\n[fleets.b]", 2, "for the fleet b"),
        ('traffic = "t.csv"\n[fleets.a]\n[fleets.b]', 1, "for the fleet b"),
    ],
)
def test_another_mistake_is_refused_with_its_line_and_cause(read, content, line, cause):
    with pytest.raises(InputError, match=rf"s\.toml, line {line}\b") as refusal:
        read(content)
    assert cause in str(refusal.value)


def test_fleets_take_consecutive_identifiers_in_their_order(read):
    assert identifiers(read(CLEAN)) == {"near": [*range(1, 11)], "far": [*range(11, 16)]}


def test_a_fleet_keeps_clear_of_identifiers_that_a_later_one_names(read):
    fleets = read(CLEAN + '[fleets.log]\ntraffic = "t.csv"\n[fleets.one]\nid = "0x10"\ndevices = 1')
    expected = {"near": [*range(4, 14)], "far": [*range(17, 22)], "log": [3, 14], "one": [16]}
    assert identifiers(fleets) == expected


def test_a_fleet_may_have_long_identifiers(read):
    assert identifiers(read(CLEAN + "id_bits = 64"))["far"] == [*range(2**32, 2**32 + 5)]


def test_the_station_learns_only_of_fleets_with_an_uplink_of_their_own(read):
    fleets = read('uplink = "erasure:0.1"\n' + CLEAN + 'uplink = "erasure:0.5"')
    assert uplinks_of(fleets) == [("far", "erasure:0.5", range(11, 16))]


def test_containers_share_out_each_fleets_devices_and_load(read):
    fleets = read(
        CLEAN + 'arrivals = 10\ncontainers = 2\n[fleets.log]\ntraffic = "t.csv"\ncontainers = 2'
    )
    parts = [part for [part] in container_shares(fleets)]
    assert [(part.name, list(devices_of(part.traffic))) for part in parts] == [
        ("near", [*range(4, 14)]),
        ("far", [15, 16]),
        ("far", [17, 18, 19]),
        ("log", [3]),
        ("log", [14]),
    ]
    assert [part.traffic.expected_messages for part in parts[1:]] == [400, 600, 2, 1]
