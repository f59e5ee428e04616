"""A check's results, and the exceptions by which a probe gives one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import msgspec

from commonack_lab.conformance.inspection.rules import Rule


class Verdict(msgspec.Struct):
    """The result for one rule. The fields are the keys of `--json`."""

    rule: Rule
    verdict: Literal["pass", "fail", "skipped"]
    detail: str
    # For a failure: the datagrams that show it, as lines of the transcript.
    packets: list[str] = []


class SkipError(Exception):
    """The rule can't be tried on this device. The argument says why."""


@dataclass(eq=False)
class RuleError(Exception):
    """The device has broken a rule: the one being tried, unless `rule` names another.

    If it is `fatal`, no later probe could be trusted.
    """

    detail: str
    packets: Sequence[str] = ()
    rule: Rule | None = None
    fatal: bool = False


class SilenceError(RuleError):
    """The device has sent nothing usable for too long."""

    def __init__(self, detail: str, packets: Sequence[str]) -> None:
        super().__init__(detail, packets, rule=Rule.KEEP_LISTENING, fatal=True)


@dataclass(eq=False)
class RestartError(Exception):
    """The device has restarted in the middle of a probe. `problem` says why, if that is a fault."""

    problem: str | None
