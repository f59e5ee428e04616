"""The C device in virtual time, behind the methods of a Python fleet."""

import math
import subprocess
from collections import deque

from commonack.files.keyfile import format_key
from commonack.ids import split_number
from commonack.wire.uplink import MAX_PAYLOAD
from commonack_device.core.outbox import Outcome, Reason
from tests.support import KEY

VERDICTS = [
    "ok",
    "malformed",
    "foreign",
    "bad_tag",
    "short_tag",
    "unkeyed",
    "stale",
    "other_segment",
    "unsupported",
]
REASONS = [None, Reason.MAX_TX, Reason.UNCONFIRMED]
# Its clock wraps after 100 seconds, which is in the middle of the fault simulation.
START_MS = 2**32 - 100_000


class Puppet:
    """As much of a fleet as the tests use, with one C device behind it.

    Attributes:
        received: the id and payload of each downlink message that its application was given.
        verdict: the name of what `commonack_receive` last returned.
    """

    def __init__(
        self, program, device, rng, *, repair, max_tx, confirm_after, backoff, radio=(), **_
    ):
        random = rng.randbytes(9)
        settings = [
            format_key(KEY.for_device(device)),
            random.hex(),
            max_tx,
            30 * repair,
            confirm_after,
            int(backoff),
            *radio,
        ]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        # It ends with messages unsettled, which it has not freed.
        quiet = {"ASAN_OPTIONS": "detect_leaks=0"}
        self.process = subprocess.Popen([program, *map(str, settings)], env=quiet, **pipes)
        self.deadline, self._device, self._next = math.inf, device, int.from_bytes(random[:5]) << 24
        self._waiting, self._outcomes, self._pending = deque(), [], 0
        self.received, self.verdict = [], None

    @property
    def finished(self):
        return not self._pending

    def submit(self, device, payload, now):
        self._waiting.append(payload)
        self._pending, self._next = self._pending + 1, self._next + 1
        self._feed(now)
        return self._next - 1

    def receive(self, datagram, now):
        self.verdict = VERDICTS[self._call("r", now, datagram)[0]]
        self._feed(now)

    def use_downlinks(self, now, *, keeps=True, buffer_size=MAX_PAYLOAD):
        """Turn downlinks on. A later call changes whether the application keeps them.

        The device may then skip a number, after which `submit` returns numbers that are too low.
        """
        self._call("d", now, bytes([keeps]) + buffer_size.to_bytes(2))

    def ask(self, now):
        self._call("a", now)

    def poll(self, now):
        _, uplink = self._call("p", now)
        self._feed(now)
        return [uplink] if uplink else []

    def take_outcomes(self):
        outcomes, self._outcomes = self._outcomes, []
        self._pending -= len(outcomes)
        return outcomes

    def _feed(self, now):
        while self._waiting and self._call("s", now, self._waiting[0])[0]:
            self._waiting.popleft()

    def _call(self, letter, now, data=b""):
        milliseconds = int(1000 * now)
        self.process.stdin.write(f"{letter} {(START_MS + milliseconds) % 2**32} {data.hex()}\n")
        while (words := self.process.stdout.readline().split())[0].isalpha():
            if words[0] == "received":
                self.received.append((int(words[1]), bytes.fromhex("".join(words[2:]))))
                continue
            name = self._device, *split_number(int(words[1]))
            self._outcomes.append(Outcome(*name, REASONS[int(words[2])], 0, 0, None, None))
        wait = int(words[1])
        self.deadline = math.inf if wait == 2**32 - 1 else (milliseconds + wait + 0.01) / 1000
        self.listens = words[2] == "1"
        return int(words[0]), bytes.fromhex("".join(words[3:]))
