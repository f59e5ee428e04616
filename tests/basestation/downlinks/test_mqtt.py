"""Commands and events through Debian's mosquitto."""

import json
import signal

import pytest

from commonack import InputError
from commonack.net.mqtt_connection import Delivery
from commonack_basestation.downlinks.mqtt import DownCommand, check_is_new, device_in, read_command
from tests.operation.rig import needs_broker, texts_in
from tests.support import commonack, json_lines, wait_until

TOPIC = "commonack/default/device/{}/command/down"
DOWN = TOPIC.format("0000002a")


def events(broker, kind, at_least=0):
    def found():
        return [event for topic, event in broker.received() if topic.endswith(f"/event/{kind}")]

    wait_until(lambda: len(found()) >= at_least)
    return found()


def queued_in(store):
    return json_lines(commonack("downlinks", store, "--all").stdout)


@pytest.fixture
def start(site, broker, tmp_path):
    """Starts a station with a store, and returns it once it has subscribed."""

    def start(*options):
        own = "--mqtt", broker.url, "--mqtt-commands", "--store", tmp_path / "db"
        station = site.station(*own, *options)
        station.await_health()
        return station

    return start


@needs_broker
@pytest.mark.parametrize("has_store", [False, True])
def test_a_command_in_each_form_is_delivered_and_answered(site, broker, tmp_path, has_store):
    broker.start()
    broker.subscribe("+")
    store = ("--store", tmp_path / "db") if has_store else ()
    station = site.station("--mqtt", broker.url, "--mqtt-commands", *store)
    station.await_health()
    site.device("--id", 42, "--poll", 0.1, "--receive", tmp_path / "got")
    for command in ({"text": "☃"}, {"hex": "6869", "reference": "r"}, {"data": "eW8="}):
        broker.publish(DOWN, json.dumps(command).encode())
    broker.publish(DOWN, b'{"hex": "6869", "reference": "r"}')
    broker.publish(TOPIC.format("0000002B"), b'{"text": "", "expires_in": 0.1}')
    results = {event["id"]: event for event in events(broker, "ack", 4)}
    ids = [event["id"] for event in events(broker, "queued", 5)]
    assert texts_in(tmp_path / "got") == ["☃", "hi", "yo"]
    assert ids[1] == ids[3]
    assert [results[id]["acknowledged"] for id in ids] == [True] * 4 + [False]
    assert (results[ids[4]]["state"], results[ids[4]]["device"]) == ("expired", "0000002b")
    station.stop()
    assert "mqtt_errors" not in station.messages


@needs_broker
def test_a_bad_command_gets_an_error_event_and_queues_nothing(broker, start, tmp_path):
    broker.start()
    broker.subscribe("+")
    station = start()
    mistakes = {
        b"on": "is JSON",
        b"\xff\xfe": "is JSON",
        b'{"text": "\xff"}': "is JSON",
        b'{"text": "\\ud800"}': "is JSON",
        b"[" * 100_000: "is JSON",
        b"{}": "one key",
        b'{"text": "a", "hex": "61"}': "one key",
        b'{"text": 60}': "Expected `str",
        b'{"text": "a", "expires": 5}': "unknown field `expires`",
        b'{"%s": 1}' % (b"k" * 100_000): "unknown field",
        b'{"hex": "abc"}': "pairs of hex digits",
        b'{"data": "*"}': "base64",
        b'{"text": "%s"}' % (b"x" * 1201): "1200",
        b'{"text": "a", "expires_in": -1}': "above 0",
        b'{"text": "a", "reference": "\\n"}': "printable",
    }
    for payload in mistakes:
        broker.publish(DOWN, payload)
    broker.publish(TOPIC.format("42"), b'{"text": "a", "reference": "mine"}')
    *errors, last = events(broker, "error", len(mistakes) + 1)
    for error, problem in zip(errors, mistakes.values(), strict=True):
        assert problem in error["error"]
        assert len(error["error"]) <= 300
    assert ("8 hex digits" in last["error"], last["reference"]) == (True, "mine")
    assert queued_in(tmp_path / "db") == []
    station.stop()


@needs_broker
def test_a_retained_command_is_carried_out_once(broker, start, tmp_path):
    broker.start()
    broker.subscribe("+")
    station = start()
    broker.publish(DOWN, b'{"text": "open"}', "--retain")
    events(broker, "queued", 1)
    station.stop()
    start()
    assert "retained" in events(broker, "error", 1)[0]["error"]
    broker.publish(DOWN, b"", "--retain")
    broker.publish(DOWN, b'{"text": "shut"}')
    events(broker, "queued", 2)
    assert (len(queued_in(tmp_path / "db")), len(events(broker, "error"))) == (2, 1)


@needs_broker
def test_commands_wait_for_a_named_station_and_a_redelivered_one_needs_a_reference(
    broker, start, tmp_path
):
    broker.start()
    broker.subscribe("+")
    named = "--mqtt-client-id", "roof"
    station = start(*named)
    station.popen.send_signal(signal.SIGSTOP)
    broker.publish(DOWN, b'{"text": "unnamed"}')
    broker.publish(DOWN, b'{"text": "named", "reference": "1"}')
    station.kill()
    broker.process.await_message("roof-downlinks (closed|disconnected)|error on client roof-down")
    broker.publish(DOWN, b'{"text": "while away"}')
    station = start(*named)
    assert [event["reference"] for event in events(broker, "queued", 2)] == ["1", None]
    assert "delivered it before" in events(broker, "error", 1)[0]["error"]
    station.stop()
    broker.publish(DOWN, b'{"text": "for the old network"}')
    start(*named, "--network", "new")
    broker.publish(DOWN.replace("default", "new"), b'{"text": "for the new one"}')
    events(broker, "queued", 3)
    assert len(queued_in(tmp_path / "db")) == 3


@needs_broker
def test_without_the_flag_no_command_is_taken_but_results_are_published(site, broker, tmp_path):
    store, acl = tmp_path / "db", tmp_path / "acl"
    acl.write_text("topic readwrite commonack/+/device/+/event/up\n")
    broker.start(f"allow_anonymous true\nacl_file {acl}")
    broker.subscribe("+")
    station = site.station("--mqtt", broker.url, "--store", store)
    station.await_health()
    assert station.messages.count("connected to") == 1
    [message] = json_lines(commonack("send", store, "--id", 42, "mine").stdout)
    commonack("downlinks", store, "--cancel", message["id"])
    station.await_problem("refuses results: Not authorized")
    acl.write_text("topic readwrite #\n")
    broker.process.hang_up()
    assert events(broker, "ack", 1)[0]["state"] == "cancelled"
    broker.publish(DOWN, b'{"text": "a stranger\'s"}')
    station.await_health()
    station.stop()
    assert [one["id"] for one in queued_in(store)] == [message["id"]]


def test_commands_need_a_broker(key_file):
    refusal = commonack("basestation", "--key-file", key_file, "--mqtt-commands", status=2)
    assert "--mqtt-commands: applies only with --mqtt" in refusal.stderr


@pytest.mark.parametrize("level", ["42", "0x2a", "000000000000002a", "0000002g", "", "0_00002a"])
def test_a_device_has_one_spelling_in_topics(level):
    assert (device_in("0000002A"), device_in("0000010000000000")) == (42, 2**40)
    with pytest.raises(InputError):
        device_in(level)


def test_a_reference_does_not_make_a_retained_command_safe():
    """Its first message may have left the queue's record since."""
    with pytest.raises(InputError, match="retained"):
        check_is_new(Delivery(DOWN, b"", True, False, 1, 1), DownCommand(reference="r"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_command_may_come_from_a_windows_file(encoding):
    delivery = Delivery(DOWN, '{"text": "é"}\r\n'.encode(encoding), False, False, 1, 1)
    assert read_command(delivery).payload() == "é".encode()
