"""What macOS does differently, imitated on whichever system runs the tests."""

import asyncio
import os
import socket
from contextlib import closing

import ifaddr
import pytest

from commonack import InputError
from commonack.files.pipes import read_chunk
from commonack.files.sqlite.writable import WritableDatabase
from commonack.net import interfaces
from commonack.net.addresses import resolve_group
from commonack_basestation.delivery.store.schema import FORMAT

LOOPBACK_NAME = socket.if_indextoname(1)


@pytest.mark.parametrize("content", [b"a line\n", None], ids=["regular file", "null device"])
async def test_input_ends_although_the_event_loop_never_reports_its_end(tmp_path, content):
    (tmp_path / "in").write_bytes(content or b"")
    descriptor = os.open(tmp_path / "in" if content else os.devnull, os.O_RDONLY)
    loop = asyncio.get_running_loop()
    with pytest.MonkeyPatch.context() as patch:
        # kqueue accepts a regular file, and is then silent at its end.
        patch.setattr(loop, "add_reader", lambda *_: pytest.fail("it would wait for ever"))
        chunks = [await read_chunk(descriptor) for _ in range(2)]
    os.close(descriptor)
    assert chunks == [content or b"", b""]


class OptionRecorder(dict):
    def setsockopt(self, level, option, value):
        self[option] = value


@pytest.mark.live
def test_an_interface_that_is_named_is_given_to_ipv4_by_its_address(monkeypatch):
    monkeypatch.setattr(interfaces, "_IPV4_BY_INDEX", False)
    group, options = resolve_group("239.1.2.3:9000"), OptionRecorder()
    interface = interfaces.find_interface(LOOPBACK_NAME, group)
    interface.join(options, group)
    interface.send_from(options, group, 1)
    assert options[socket.IP_ADD_MEMBERSHIP] == bytes([239, 1, 2, 3, 127, 0, 0, 1])
    assert options[socket.IP_MULTICAST_IF] == bytes([127, 0, 0, 1])


def test_an_interface_without_an_ipv4_address_is_refused_rather_than_ignored(monkeypatch):
    monkeypatch.setattr(interfaces, "_IPV4_BY_INDEX", False)
    monkeypatch.setattr("ifaddr.get_adapters", list)
    with pytest.raises(InputError, match=f"interface: {LOOPBACK_NAME} has no IPv4 address"):
        interfaces.find_interface(LOOPBACK_NAME, resolve_group(None))


def test_the_interface_of_an_ipv6_address_is_found_without_proc(monkeypatch):
    address = ifaddr.IP(("fd00::7", 0, 0), 64, "any")
    monkeypatch.setattr(ifaddr, "get_adapters", lambda: [ifaddr.Adapter("a", "a", [address], 1)])
    found = interfaces.find_interface("fd00::7", resolve_group(None, ipv6=True))
    assert (found.name, found.index) == (LOOPBACK_NAME, 1)


def test_a_database_and_its_successor_ask_for_syncs_that_reach_the_disk(tmp_path):
    with closing(WritableDatabase(tmp_path / "m.db", FORMAT)) as database:
        assert database.read("PRAGMA fullfsync") == [(1,)]
        (tmp_path / "m.db").rename(tmp_path / "old.db")
        database.detach()
        with closing(database.successor()) as successor:
            assert successor.read("PRAGMA fullfsync") == [(1,)]
