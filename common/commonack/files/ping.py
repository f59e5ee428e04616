"""Reading the output of `ping` as a trace, with one round for each request."""

import re

from commonack.errors import InputError
from commonack.files.table import MAX_LINES

# A line about one request, as Linux, macOS and BusyBox write it. Only a reply names its host.
_REQUEST = re.compile(
    r"(?:bytes from (\S++)[^\n\r]{0,300}?)?\b(?:icmp_[sr]eq[= ]|seq=)(\d{1,5})\b(.*)"
)
_START = re.compile(r"^(?=[^\n]{0,40}\bPING6?\b)", re.MULTILINE)
_TOTALS = re.compile(r"\b(\d{1,9}) packets transmitted, (\d{1,9}) (?:packets )?received")
_SEQUENCE_NUMBERS = 2**16


def looks_like_ping(text: str) -> bool:
    return (
        re.search(r"\bicmp_[sr]eq[= ]\d|bytes from \S+ seq=|^PING ", text[:4096], re.M) is not None
    )


def read_ping(path: str, text: str) -> list[float]:
    """1 for each request that had no reply, and otherwise 0. Raises InputError.

    Several runs of ping follow one another.
    """
    losses: list[float] = []
    hosts: set[str] = set()
    for run in _START.split(text.replace("\r", "\n")):
        requests, answered = _read_run(path, run, hosts)
        if len(losses) + len(requests) > MAX_LINES:
            raise InputError(f"{path} has more than the limit of {MAX_LINES:,} requests; split it")
        losses += [0.0 if number in answered else 1.0 for number in requests]
    if len(hosts) > 1:
        raise InputError(f"{path} has replies from {' and '.join(sorted(hosts)[:2])}; split it")
    if not losses:
        raise InputError(f"{path} has no line about a request, with its icmp_seq")
    return losses


def _read_run(path: str, run: str, hosts: set[str]) -> tuple[range, set[int]]:
    """The numbers of one run's requests, and of those that were answered. Adds to `hosts`."""
    numbers: list[int] = []
    answered: set[int] = set()
    for match in _REQUEST.finditer(run):
        host, number = match[1], int(match[2])
        if numbers:
            # The number wraps at 16 bits, and a reply may be overtaken by a later one.
            number += round((numbers[-1] - number) / _SEQUENCE_NUMBERS) * _SEQUENCE_NUMBERS
        numbers.append(number)
        if host:
            hosts.add(host.rstrip(":,"))
            if number in answered and "DUP" not in match[3]:
                raise InputError(f"{path} answers icmp_seq={match[2]} twice; give one run of ping")
            answered.add(number)
    first = min(numbers, default=1)
    if _START.match(run):
        # The run is shown from its start, which is 1 on Linux and 0 elsewhere.
        first = min(first, 1)
    end = max(numbers, default=0) + 1
    if totals := _TOTALS.search(run):
        if int(totals[2]) != len(answered):
            raise InputError(
                f"{path} shows {len(answered)} replies, and its totals say {totals[2]}"
            )
        # Only the totals show the requests that were lost after the last reply.
        end = max(end, first + int(totals[1]))
    return range(first, end), answered
