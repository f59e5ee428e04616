"""The output of ping, as a trace."""

import pytest

from commonack import InputError
from commonack.files.channel_option import open_channel
from tests.support import DATA, needs_data

LINUX = "PING gw (192.0.2.7) 56(84) bytes of data.\n"
OTHERS = "PING 192.0.2.7 (192.0.2.7): 56 data bytes\n"


def replies(*numbers, form="64 bytes from 192.0.2.7: icmp_seq={} ttl=60 time=1.5 ms\n"):
    return "".join(map(form.format, numbers))


def totals(sent, received):
    return f"\n--- gw ping statistics ---\n{sent} packets transmitted, {received} received, ...\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "ping.log").write_bytes(text.encode())
        model = open_channel("uplink", f"trace:{tmp_path}/ping.log", "frame").model
        return "".join(".x"[int(loss)] for loss in model.losses)

    return read


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (LINUX + replies(1, 2, 5), "..xx."),
        (LINUX + replies(3) + totals(5, 1), "xx.xx"),
        ((LINUX + replies(1, 3) + totals(4, 2)).replace("\n", "\r\n"), ".x.x"),
        (LINUX + totals(3, 0), "xxx"),
        (OTHERS + "Request timeout for icmp_seq 0\n" + replies(1) + totals(3, 1), "x.x"),
        (OTHERS + replies(0, 2, form="64 bytes from 192.0.2.7: seq={} ttl=64\n"), ".x."),
        (replies(1, 3, form="64 bytes from gw (192.0.2.7): icmp_seq={} ttl=64\n"), ".x."),
        (
            replies(75, form="[1748772000.4] 64 bytes from ::1: icmp_seq={}\n")
            + "[1748772002.4] no answer yet for icmp_seq=76\n",
            ".x",
        ),
        (replies(1) + "From 192.0.2.1 icmp_seq=2 Destination Host Unreachable\n", ".x"),
        ("no answer yet for icmp_seq=1\n" + replies(2, 1), ".."),
        (replies(1) + replies(1).replace("ms", "ms (DUP!)") + replies(3), ".x."),
        (replies(65534, 65535, 1), "..x."),
        (LINUX + replies(1, 3) + LINUX + replies(2), ".x.x."),
    ],
    ids=range(13),
)
def test_each_request_is_a_round_that_is_lost_if_it_has_no_reply(read, text, expected):
    assert read(text) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LINUX, "no line about a request"),
        (LINUX + totals(9, 7), "shows 0 replies, and its totals say 7"),
        (replies(1, 2, 1), "answers icmp_seq=1 twice"),
        (replies(1) + replies(2).replace(".7", ".8"), "replies from 192.0.2.7 and 192.0.2.8"),
        (LINUX + totals(10**8, 0), "limit of 5,000,000 requests"),
    ],
    ids=range(5),
)
def test_output_that_does_not_show_one_links_losses_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@needs_data
def test_a_log_from_the_field(read):
    assert read((DATA.parent / "cases/ping.log").read_text()) == "..x.."
