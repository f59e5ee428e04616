"""The kernel reads and splits datagrams as the Python does."""

import socket

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from commonack import kernel
from commonack.wire.uplink import MAX_PAYLOAD, split_usual_uplink
from tests.common.kernel.builds import needs_kernel
from tests.support import uplink

pytestmark = needs_kernel
IP_PKTINFO = 8
needs_linux = pytest.mark.skipif(
    kernel.in_use and not hasattr(kernel.native, "read_datagrams"), reason="needs Linux"
)


@given(
    device=st.integers(0, 2**33),
    number=st.integers(0, 2**64 - 1),
    round=st.integers(0, 2**40 - 2),
    size=st.integers(0, 40) | st.integers(MAX_PAYLOAD - 2, MAX_PAYLOAD + 2),
    mask=st.sampled_from([0, 0, 1]),
    cut=st.sampled_from([None, None, 0, 14, 22, 23]),
    ahead=st.sampled_from([0, 0, 1]),
)
@settings(max_examples=500)
def test_an_uplink_is_split_into_the_same_fields(device, number, round, size, mask, cut, ahead):
    datagram = uplink(device, number, round + ahead, bytes(size), mask=mask)[:cut]
    assert kernel.native.split_usual_uplink(datagram, round) == split_usual_uplink(datagram, round)


@needs_linux
@pytest.mark.live
@pytest.mark.parametrize(
    ("family", "host"), [(socket.AF_INET, "127.0.0.1"), (socket.AF_INET6, "::1")]
)
def test_a_batch_has_what_recvfrom_gives_and_no_more_than_was_asked_for(family, host):
    with (
        socket.socket(family, socket.SOCK_DGRAM) as receiver,
        socket.socket(family, socket.SOCK_DGRAM) as one,
        socket.socket(family, socket.SOCK_DGRAM) as other,
    ):
        receiver.bind((host, 0))

        def send_all():
            for n in range(140):
                (one if n % 3 else other).sendto(bytes([n]) * n, receiver.getsockname())

        send_all()
        expected, batch = [receiver.recvfrom(100) for _ in range(140)], []
        send_all()
        for most, total in ((0, 0), (1, 1), (70, 71), (1000, 140), (1000, 140)):
            kernel.native.read_datagrams(batch, receiver.fileno(), 100, most)
            assert batch == expected[:total]


@needs_linux
@pytest.mark.live
def test_it_keeps_the_address_that_each_source_has_sent_to():
    with (
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as receiver,
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender,
    ):
        receiver.bind(("0.0.0.0", 0))
        receiver.setsockopt(socket.IPPROTO_IP, IP_PKTINFO, 1)
        for host in ("127.0.0.2", "127.0.0.3", "127.0.0.2"):
            sender.sendto(b"x", (host, receiver.getsockname()[1]))
        _, [(_, _, expected)], _, source = receiver.recvmsg(100, 100)
        kernel.native.read_datagrams([], receiver.fileno(), 100, 9, asked := {})
        assert asked == {source: expected}


@needs_linux
def test_a_bad_socket_or_length_raises():
    with pytest.raises(OSError, match="Bad file"):
        kernel.native.read_datagrams([], -1, 100, 1)
    with pytest.raises(ValueError, match="out of range"):
        kernel.native.read_datagrams([], -1, 2**20, 1)
