"""`commonack send` and `commonack downlinks` on a store whose station isn't running."""

import base64
import shutil

import pytest

from commonack_basestation.delivery.store.store import Store
from tests.release.releases import FILES
from tests.support import commonack, json_lines


@pytest.fixture
def store(tmp_path):
    Store(tmp_path / "m.db").close()
    return tmp_path / "m.db"


def lines_of(*arguments, **options):
    return json_lines(commonack(*arguments, **options).stdout)


def test_each_form_of_payload_is_queued_as_it_is(store, tmp_path):
    (tmp_path / "bytes").write_bytes(binary := b"\xef\xbb\xbf\x00\r\n\xff")
    forms = [["☃ 1"], [""], ["--", "-5"], ["--hex", "0x01 FF"], ["--file", tmp_path / "bytes"]]
    sent = [lines_of("send", store, "--id", "0x2a", *form)[0] for form in forms]
    sent += lines_of("send", store, "--id", 2**40, "--file", "-", input="piped\n")
    payloads = ["☃ 1".encode(), b"", b"-5", b"\x01\xff", binary, b"piped\n"]
    assert [base64.b64decode(message["data"]) for message in sent] == payloads
    assert lines_of("downlinks", store) == sent
    assert lines_of("downlinks", store, "--id", 42) == sent[:5]
    assert [message["reason"] for message in sent[:2]] == ["no_uplink", "behind"]


def test_cancelling_and_waiting_say_how_a_message_ended(store):
    [first] = lines_of("send", store, "--id", 7, "a", "--reference", "job 1")
    assert lines_of("send", store, "--id", 7, "a", "--reference", "job 1") == [first]
    assert lines_of("downlinks", store, "--cancel", first["id"].upper())[0]["state"] == "cancelled"
    assert lines_of("downlinks", store, "--wait", first["id"], status=1)[0]["state"] == "cancelled"
    waited = commonack("send", store, "--id", 7, "b", "--expires", "1s", "--wait", status=1)
    [expired] = json_lines(waited.stdout)
    assert (expired["state"], expired["expires"] - expired["queued"]) == ("expired", 1)
    assert f"{expired['id']} has ended as expired" in waited.stderr
    commonack("downlinks", store, "--cancel", expired["id"], status=1)
    assert lines_of("downlinks", store) == []
    assert len(lines_of("downlinks", store, "--all")) == 2


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ("send a", "Missing option '--id'"),
        ("send --id 7", "in one way"),
        ("send --id 7 a --hex 61", "in one way"),
        ("send --id 2a a", "like 42 or 0x2a"),
        ("send --id 7 --hex 6", "--hex: must be pairs"),
        ("send --id 7 --file /dev/zero", "limit of 1200 bytes"),
        ("send --id 7 --file missing", "cannot read missing"),
        ("send --id 7 " + "x" * 1201, "1200"),
        ("send --id 7 a --expires 5", "--expires: '5' is not a duration"),
        ("downlinks --cancel 7", "eight hex digits"),
        ("downlinks --wait 0badf00d", "no downlink message has"),
        ("downlinks --id 7 --cancel 0badf00d", "no other option"),
    ],
    ids=lambda text: text[:32],
)
def test_mistakes_are_refused(store, arguments, problem):
    command, *rest = arguments.split()
    assert problem in commonack(command, store, *rest, status=2).stderr
    assert lines_of("downlinks", store, "--all") == []


def test_no_file_is_made_upgraded_or_harmed(tmp_path):
    shutil.copy(FILES / "0.2.0/stopped.db", tmp_path / "old")
    (tmp_path / "text").write_text("a note")
    (tmp_path / "empty").touch()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    problems = {"old": "earlier release", "text": "not a database", "empty": "is empty"}
    for name, problem in (problems | {"misspelt": "there is no store"}).items():
        assert problem in commonack("send", tmp_path / name, "--id", 7, "a", status=2).stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
