import pytest

from commonack.keys import DeviceCipher
from commonack.wire.control import (
    NO_COOKIE,
    RELAY_QUERY,
    pack_challenge,
    pack_relay_answer,
    seal_request,
)
from commonack.wire.kinds import Kind, kind_of
from tests.support import KEY, announcement, frame, uplink


@pytest.mark.parametrize(
    ("datagram", "kind"),
    [
        (uplink(1, 0, 5), Kind.UPLINK),
        (uplink(2**40, 0, 5), Kind.UPLINK),
        (uplink(1, 0, 5)[:1], Kind.UPLINK),
        (seal_request(DeviceCipher(KEY.for_device(1))), Kind.REQUEST),
        (frame(5), Kind.FRAME),
        (announcement(5, 0.5), Kind.ANNOUNCEMENT),
        (pack_challenge(NO_COOKIE), Kind.CHALLENGE),
        (pack_challenge(NO_COOKIE)[:-1], Kind.FRAME),
        (RELAY_QUERY, Kind.RELAY_QUERY),
        (pack_relay_answer([]), Kind.RELAY_QUERY),
        (b"", Kind.UNKNOWN),
        (b"\xe0\x40", Kind.UNKNOWN),
    ],
)
def test_a_datagram_has_the_kind_that_it_claims(datagram, kind):
    assert kind_of(datagram) == kind
