"""The other side of device/c/tests/calls.c, which makes the library's calls on a board."""

import subprocess
from typing import NamedTuple

from tests.support import KEY, TIMEOUT


class Answer(NamedTuple):
    """The words of a request's answer, and of each line before it."""

    words: list[str]
    events: list[list[str]]

    @property
    def numbers(self):
        return [int(word, 16) for word in self.words]


class Calls:
    """Collects requests. Each gives an answer, which is empty until `run` has filled it."""

    def __init__(self):
        self._requests, self._answers, self._device = [], [], None

    def ask(self, letter, *arguments):
        """An argument is bytes, hex, or a number of one byte."""
        parts = (bytes([a]) if isinstance(a, int) else a for a in arguments)
        data = b"".join(bytes.fromhex(part) if isinstance(part, str) else part for part in parts)
        self._requests.append(letter.encode() + len(data).to_bytes(2) + data)
        self._answers.append(Answer([], []))
        return self._answers[-1]

    def become(self, device):
        if device != self._device:
            self._device, key = device, KEY.for_device(int(device, 16))
            self.ask("K", key.device.to_bytes(8), key.uplink, key.token, key.group)

    def run(self, command):
        requests = b"".join(self._requests) + b"X\0\0"
        result = subprocess.run(command, input=requests, capture_output=True, timeout=TIMEOUT)
        assert result.returncode == 0, result.stderr
        lines = iter(result.stdout.decode().splitlines())
        for answer in self._answers:
            while (line := next(lines)).startswith(("S", "U", "M")):
                answer.events.append(line.split())
            answer.words.extend(line.split())
