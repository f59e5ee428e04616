"""`radio`: from a reception report to a message, and from there to the output and the store."""

import sqlite3
from contextlib import closing
from statistics import fmean, stdev

import pytest

from commonack.wire.kinds import Kind, kind_of
from commonack.wire.reception import ANSWER, MOST_RECEPTIONS, Reception, Report, pack_report
from commonack_basestation.core import inbox
from commonack_basestation.core.values import Batch, Message
from commonack_basestation.delivery.store.store import Store
from commonack_basestation.delivery.store.store_file import read_store
from commonack_device.link.link import Reporter
from commonack_lab import simulate
from tests.operation.rig import PATIENT, needs_broker, sql, whole_lines
from tests.support import (
    OTHER_KEY,
    both_steps,
    captured,
    commonack,
    new_station,
    uplink,
    wait_until,
)

RELAY, STRANGER = ("192.0.2.1", 5), ("192.0.2.66", 5)
NEAR = Reception("00000000000000a1", -80.0, 9.25, 7, 868_100_000)
FAR = Reception("00000000000000b2", -120.0, -3.5, 7, 868_100_000)
SILENT = Reception("ffffffffffffffff", None, None, None, None)


def report(reception, datagram, asks=False):
    return pack_report(Report(reception, datagram, asks))


def radio_of(station):
    return [message.radio for message in both_steps(station).messages]


def test_the_layout_of_a_report():
    own = uplink(7, 0, 100, b"")
    assert (
        report(FAR, own, asks=True).hex() == "50010100000000000000b2d120fea20733be27a0" + own.hex()
    )
    assert (kind_of(report(FAR, own)), kind_of(ANSWER)) == (Kind.REPORT, Kind.REPORT_ANSWER)


def test_a_message_has_each_gateways_reception_once_and_the_best_first():
    station, own = new_station(), uplink(7, 0, 100)
    assert station.receive_report(report(FAR, own, asks=True), RELAY)
    station.receive(own, RELAY)
    station.receive(uplink(8, 0, 100), RELAY)
    # More reports may follow, so nothing is handed over early.
    assert station.work_ahead() == 0
    for reception in (SILENT, NEAR, FAR):
        assert not station.receive_report(report(reception, own), RELAY)
    assert (radio_of(station), station.incidents) == ([(NEAR, FAR, SILENT), ()], {})


def test_a_report_for_the_next_round_waits_for_it():
    station, early = new_station(), uplink(7, 0, 101)
    station.receive_report(report(NEAR, early), RELAY)
    station.receive(early, RELAY)
    assert (radio_of(station), radio_of(station)) == ([], [(NEAR,)])


def test_only_a_report_of_that_very_uplink_from_its_own_source_counts():
    station, own = new_station(), uplink(7, 0, 100)
    for other in (own[:-1] + b"?", uplink(7, 0, 99), uplink(7, 0, 100, key=OTHER_KEY), bytes(23)):
        assert not station.receive_report(report(NEAR, other, asks=True), RELAY)
    station.receive_report(report(NEAR, own), STRANGER)
    station.receive_report(report(NEAR, uplink(8, 0, 100)), RELAY)
    station.receive_report(b"\x50\2" + report(NEAR, own)[2:], RELAY)
    station.receive(own, RELAY)
    assert (radio_of(station), station.incidents) == ([()], {"malformed": 1})


def test_receptions_are_bounded_and_a_flood_of_them_costs_no_message(monkeypatch):
    monkeypatch.setattr(inbox, "MAX_RECEPTIONS_PER_ROUND", 100)
    station, uplinks = new_station(), [uplink(device, 0, 100) for device in range(3)]
    for own in uplinks:
        for eui in range(200):
            station.receive_report(report(Reception.of(eui, -90, 1, 7, None), own), RELAY)
        station.receive(own, RELAY)
    assert list(map(len, radio_of(station))) == [MOST_RECEPTIONS, 100 - MOST_RECEPTIONS, 0]


@pytest.mark.parametrize(("answered_in", "reports"), [(None, 3), (2, 8)])
def test_reports_stop_only_if_none_is_answered_in_three_rounds(answered_in, reports):
    reporter, sent = Reporter(), []
    for round in range(8):
        # A round without uplinks doesn't count.
        reporter.end_round()
        sent += filter(None, [reporter.report(NEAR, uplink(7, 0, round))])
        reporter.is_answered |= round == answered_in
        reporter.end_round()
    assert [datagram[2] for datagram in sent] == [1, 1, 1] + [0] * (reports - 3)


def test_the_store_keeps_receptions_for_as_long_as_their_messages(tmp_path):
    path = tmp_path / "m.db"
    messages = [
        Message(7, 0, n, 0, 0.0, b"x", radio)
        for n, radio in enumerate([(NEAR, SILENT), (), (FAR,)])
    ]
    with closing(Store(path, ["output"])) as store:
        store.keep(Batch(messages))
        store.keep(Batch([Message(7, 0, 0, 1, 0.0, b"x", (FAR,))]))
        assert store.read("output", 10).messages == messages
    assert list(read_store(path)) == [messages]
    sql(path, "DELETE FROM messages WHERE id < 3")
    assert sql(path, "SELECT * FROM commonack_radio") == [
        (3, FAR.gateway, -120, -3.5, 7, 868_100_000)
    ]


def test_a_spoilt_reception_holds_no_message_up(tmp_path):
    with closing(Store(path := tmp_path / "m.db")) as store:
        store.keep(Batch([Message(7, 0, 0, 0, 0.0, b"x", (NEAR, FAR))]))
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("UPDATE commonack_radio SET gateway = 'roof' WHERE snr > 0")
        connection.execute("UPDATE commonack_radio SET rssi = 'weak', sf = x'00'")
    [[message]] = read_store(path)
    assert message.radio == (Reception(FAR.gateway, None, -3.5, None, 868_100_000),)


@pytest.mark.slow
def test_the_radio_model_reports_each_uplinks_own_fade_and_channel(tmp_path):
    options = {"preset": "lora-tuned", "devices": 20, "period": 60, "rounds": 400, "seed": 1}
    simulate(**options, distance_m=1000, output=tmp_path / "out")
    heard = [one for line in whole_lines(tmp_path / "out") for one in line["radio"]]
    levels = [one["rssi"] for one in heard]
    assert len(heard) == 1000
    assert fmean(levels) == pytest.approx(14 - 7.7 - 37.6 * 3, abs=4 * 3 / 1000**0.5)
    assert stdev(levels) == pytest.approx(3, abs=4 * 3 / 2000**0.5)
    assert {round(one["snr"] - one["rssi"], 1) for one in heard} == {122.5}
    assert {(one["gateway"], one["sf"]) for one in heard} == {("0" * 16, 7)}
    assert {one["frequency"] for one in heard} == set(range(867_100_000, 868_600_000, 200_000))


@needs_broker
def test_a_live_radio_models_receptions_reach_the_output_and_the_broker(site, broker):
    broker.start()
    broker.subscribe()
    station = site.station("--ack-bits", 64, "--round-ms", 700, "--mqtt", broker.url)
    site.sensor("--radio", "lora:radius_m=900,duty=1", *PATIENT).deliver("one", "two")
    wait_until(lambda: len(broker.received()) == 2)
    lines = whole_lines(station.out)
    assert [[one["sf"] for one in line["radio"]] for line in lines] == [[7], [7]]
    assert [content["radio"] for _, content in broker.received()] == [m["radio"] for m in lines]


def test_inspect_explains_a_report_and_blames_no_device(tmp_path):
    own = uplink(7, 0, 100)
    (tmp_path / "c.pcap").write_bytes(captured([report(FAR, own, asks=True), ANSWER]))
    lines = [line.split() for line in commonack("inspect", tmp_path / "c.pcap").stdout.splitlines()]
    assert ["3", "gateway", FAR.gateway] in lines
    assert ["13", "snr", "-3.5"] in lines
    assert ["2:", "report", "answer,", "2", "bytes"] in lines
