"""Finding uplinks in what real nodes print."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from commonack import DatagramError
from commonack.files.pipes import LineSplitter
from commonack.wire.hex_lines import from_hex
from commonack_relay.serial.relay import may_hide_an_uplink, uplink_in
from tests.support import frame, uplink

UPLINK = uplink(7, 1, 100, b"hello")
SPELLINGS = {
    "pairs": UPLINK.hex(),
    "spaces": UPLINK.hex(" ").upper(),
    "colons": UPLINK.hex(":"),
    "groups": UPLINK.hex(" ", -8),
    "one 0x": "0x" + UPLINK.hex(),
    "C array": ", ".join(f"{byte:#04x}" for byte in UPLINK) + ",",
    "Arduino": ", ".join(f"0x{byte:X}" for byte in UPLINK),
    "Arduino, bare": "".join(f"{byte:X} " for byte in UPLINK),
}
LINES = [
    "{}",
    "> {}",
    "[INFO: App ] {}",
    "1760000000.5;m3-1;{}",
    "\x1b[32m{}\x1b[0m",
    "\x1b[0;32mI (4012) app: {}\x1b[0m",
    "2026-01-31 12:00:41,042 # {}",
    "12:00:41 {}",
    "tx={}",
    "\ufffd\0{}",
]


@pytest.mark.parametrize("line", LINES)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_an_uplink_at_a_lines_end_is_found(spelling, line):
    assert uplink_in(line.format(SPELLINGS[spelling])) == UPLINK


@pytest.mark.parametrize("prefix", ["42 ", "1760000000 ", "12:00:41 ", "face: ", "node 4f,"])
def test_a_prefix_that_looks_like_hex_is_left_out(prefix):
    assert uplink_in(prefix + UPLINK.hex()) == UPLINK


def test_an_uplink_whose_fields_are_set_apart_is_read_whole():
    assert uplink_in(f"{UPLINK[:15].hex()} {UPLINK[15:20].hex()} {UPLINK[20:].hex()}") == UPLINK


def test_bytes_without_leading_zeros_stay_apart():
    assert from_hex("0x1, 0x2") == from_hex("1 2") == b"\1\2"
    assert from_hex("0x123") is from_hex("") is None


@pytest.mark.parametrize("line", ["booting", "12", "temp 21.5", "key " + "4a" * 16, ""])
def test_other_output_is_text_and_gets_no_advice(line):
    assert (uplink_in(line), may_hide_an_uplink(line)) == (None, False)


@pytest.mark.parametrize("line", ["sent {} (28 bytes)", '{{"uplink":"{}"}}', "tx 00{}"])
def test_a_line_that_may_hide_an_uplink_gets_advice(line):
    text = line.format(UPLINK.hex())
    assert (uplink_in(text), may_hide_an_uplink(text)) == (None, True)


@pytest.mark.parametrize("line", ["{}", "> {}"])
def test_an_echoed_frame_is_told_by_its_direction(line):
    with pytest.raises(DatagramError) as caught:
        uplink_in(line.format(frame(100).hex()))
    assert caught.value.field == "direction"


@given(st.lists(st.text("ab\r\n", min_size=1, max_size=4).map(str.encode), max_size=12))
def test_cr_lf_and_crlf_each_end_one_line_however_the_bytes_arrive(chunks):
    splitter = LineSplitter(100, lone_cr=True)
    lines = [line for chunk in [*chunks, b""] for line in splitter.feed(chunk)]
    assert lines == b"".join(chunks).splitlines()


def test_a_line_that_ends_in_cr_does_not_wait_for_the_next_byte():
    assert LineSplitter(100, lone_cr=True).feed(b"ab\r") == [b"ab"]
    assert LineSplitter(100).feed(b"a\rb\n") == [b"a\rb"]
