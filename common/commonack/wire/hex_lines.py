"""A datagram as a line of hex, the way firmware and other tools print one."""

import re

# A terminal's control sequences, such as the colour codes around a log line.
_CONTROL = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
# A node that starts up often sends a stray byte before its first line.
_STRAY = "\0\ufffd\ufeff"
_SEPARATOR = r"[\s:,]+"
_GROUP = re.compile(r"(?:0[xX])?([0-9a-fA-F]+)")


def from_hex(text: str) -> bytes | None:
    """The bytes, or None if the line holds anything but hex, 0x, spaces, colons and commas.

    A lone digit is a byte, since Arduino prints no leading zeros.
    """
    digits = []
    for word in filter(None, re.split(_SEPARATOR, _plain(text))):
        group = _GROUP.fullmatch(word)
        if not group or (len(group[1]) > 1 and len(group[1]) % 2):
            return None
        digits.append(group[1].zfill(2))
    return bytes.fromhex("".join(digits)) or None


def hex_at_end(text: str) -> bytes | None:
    """The hex that ends a line, after any prompt, timestamp or log prefix.

    A prefix may look like hex too, as in `12:00:01 node 42: 4000...`. So the hex reaches back only
    as far as its groups have one width, and one separator between them.
    """
    # Words and the gaps between them alternate, from the line's end backwards.
    parts = re.split(r"([\W_]+)", _plain(text).rstrip(" \t,;}"))[::-1]
    words, gaps = parts[::2], parts[1::2]
    count = 1
    if gaps and re.fullmatch(_SEPARATOR, gaps[0]):
        width = _width(words[1])
        # Only the last group may be short.
        while count < len(words) and gaps[count - 1] == gaps[0]:
            if _width(words[count]) != width or not 0 < _width(words[0]) <= width:
                break
            count += 1
        # A time's last two digits, as in `12:00:41 40 00`, are no byte.
        if 1 < count < len(words) and re.search(r"\d[:.-]$", words[count] + gaps[count - 1]):
            count -= 1
    return from_hex(" ".join(reversed(words[:count])))


def longest_hex(text: str) -> int:
    """The most bytes in a row that a line has in hex, anywhere in it."""
    runs = re.findall(r"(?:(?:0[xX])?[0-9a-fA-F]{2}[ :,]{0,2})+", _plain(text))
    return max((len(re.sub("0[xX]|[ :,]", "", run)) // 2 for run in runs), default=0)


def _plain(text: str) -> str:
    return _CONTROL.sub("", text).strip(_STRAY)


def _width(word: str) -> int:
    """The bytes that a word stands for, or 0 if it is not hex."""
    return len(from_hex(word) or b"")
