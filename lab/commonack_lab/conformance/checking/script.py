"""The order of a check's probes, and how their ends become verdicts."""

import random
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar

from commonack.schemes import SCHEMES
from commonack_lab.conformance.checking.frames import KEYED
from commonack_lab.conformance.checking.probes import (
    acks,
    clock,
    contact,
    downlinks,
    repair,
    retransmission,
)
from commonack_lab.conformance.checking.setup import CheckSettings, DeviceLink
from commonack_lab.conformance.checking.station import ScriptedStation
from commonack_lab.conformance.checking.trials import Trials
from commonack_lab.conformance.checking.verdicts import RestartError, RuleError, SkipError, Verdict
from commonack_lab.conformance.inspection.rules import Rule

T = TypeVar("T")

# The probes that follow first contact. Later ones rely on what earlier ones have found: the
# schemes that the device takes, and whether it obeys barring and takes downlink messages. The
# reset comes last.
_PROBES: dict[Rule, Callable[[Trials], Awaitable[str]]] = {
    Rule.MAX_TX: retransmission.max_tx,
    Rule.MISSED_FRAME: retransmission.missed_frame,
    Rule.STATION_RESTART: clock.station_restart,
    **{Rule(name): partial(acks.scheme_rule, scheme=name) for name in SCHEMES},
    Rule.SEGMENTS: acks.segments,
    Rule.LONG_FRAME: acks.long_frame,
    Rule.FRAME_TAG: acks.frame_tag,
    Rule.SHORT_TAG: acks.short_tag,
    Rule.FRAME_FORMAT: acks.frame_format,
    Rule.FALSE_POSITIVE_CAP: acks.false_positive_cap,
    Rule.KEYED_FRAMES: acks.keyed_frames,
    Rule.LATE_FRAME: clock.late_frame,
    Rule.OWN_ROUND: retransmission.own_round,
    Rule.STALE_FRAME: clock.stale_frame,
    Rule.ROUND_LENGTH: clock.round_length,
    Rule.BARRING: retransmission.barring,
    Rule.ANNOUNCEMENT_TAG: retransmission.announcement_tag,
    Rule.REPAIR_MASK: repair.repair_mask,
    Rule.REPAIR_DOUBT: repair.repair_doubt,
    Rule.REPAIR_GAP: repair.repair_gap,
    Rule.DOWNLINK_MESSAGE: downlinks.downlink_message,
    Rule.DOWNLINK_REPEAT: downlinks.downlink_repeat,
    Rule.DOWNLINK_TAG: downlinks.downlink_tag,
    Rule.DOWNLINK_UPLINK: downlinks.downlink_uplink,
    Rule.DOWNLINK_REPLAY: downlinks.downlink_replay,
    Rule.DOWNLINK_STALE: downlinks.downlink_stale,
}
# How often a probe starts again because the device's command has run out of messages and ended.
_RESTARTS = 3


class _StopError(Exception):
    """No further probe could be trusted."""


class Check:
    """One check of one device, which passes each verdict to `announce` as it is reached."""

    def __init__(
        self,
        settings: CheckSettings,
        link: DeviceLink,
        rng: random.Random,
        announce: Callable[[Verdict], None] = lambda verdict: None,
    ) -> None:
        self._station = ScriptedStation(settings, link, rng)
        self._trials = Trials(self._station)
        self._announce = announce
        self._verdicts: dict[Rule, Verdict] = {}
        self._why_untried = "the check was stopped before this"

    async def run(self) -> None:
        """Try every rule. `results` may be called even if this was cancelled."""
        try:
            await self._make_contact()
            for rule, probe in _PROBES.items():
                await self._judge(rule, probe)
            await self._try(Rule.UNIQUE_NONCE, clock.stall)
            await self._try(Rule.UNIQUE_NONCE, downlinks.stall_a_confirmation)
            await self._judge(Rule.RANDOM_BOOT, retransmission.random_boot)
            self._pass(Rule.KEEP_LISTENING, "it went on sending, and hearing frames, to the end")
            self._why_untried = "there were too few uplinks of the kind to tell"
        except _StopError as stop:
            self._why_untried = str(stop)

    def results(self) -> list[Verdict]:
        """One verdict for each rule, in the protocol's order. Those not reached are skipped."""
        watch = self._station.watch
        # A device that is a round behind would fail the other rules of timing for that alone.
        timing = [] if Rule.UPLINK_ROUND in self._verdicts else [*watch.timing_verdicts()]
        for verdict in [*watch.verdicts(), *timing]:
            self._record(verdict)
        return [self._verdicts.get(r) or Verdict(r, "skipped", self._why_untried) for r in Rule]

    async def _make_contact(self) -> None:
        if not await self._try(Rule.KEEP_LISTENING, contact.first_uplinks):
            raise _StopError("not tried, since it sends no valid uplinks in time")
        await self._try(Rule.ACKNOWLEDGMENT, contact.find_scheme)
        scheme = self._station.shape.scheme
        # Moving on after an ACK means something only if the device doesn't move on without one.
        if await self._judge(Rule.RETRANSMIT, retransmission.retransmit):
            self._pass(Rule.ACKNOWLEDGMENT, "it moves on to its next message after an ACK")
            for rule in (Rule.TOKEN, Rule.BIT_STREAM):
                if scheme in KEYED:
                    self._pass(rule, f"it finds its token in {scheme} frames")
                else:
                    self._record(Verdict(rule, "skipped", "it takes no keyed scheme"))
        elif self._trials.expected.max_tx > 1:
            raise _StopError(f"not tried, since it fails {Rule.RETRANSMIT}")

    async def _judge(self, rule: Rule, probe: Callable[[Trials], Awaitable[str]]) -> bool:
        """Run a probe and record its verdict. Returns whether the rule passed."""
        if detail := await self._try(rule, probe):
            self._pass(rule, detail)
        return bool(detail)

    async def _try(self, rule: Rule, probe: Callable[[Trials], Awaitable[T]]) -> T | None:
        """The probe's result, or None after recording why it has none. Raises _StopError."""
        try:
            return await self._despite_restarts(probe)
        except SkipError as skip:
            self._record(Verdict(rule, "skipped", str(skip)))
        except RuleError as error:
            broken = error.rule or rule
            when = f" (while {rule} was tried)" if broken != rule and rule in _PROBES else ""
            self._record(Verdict(broken, "fail", error.detail + when, list(error.packets)))
            if error.fatal:
                raise _StopError(f"not tried, since it fails {broken}") from None
        return None

    async def _despite_restarts(self, probe: Callable[[Trials], Awaitable[T]]) -> T:
        station = self._station
        for _ in range(_RESTARTS):
            try:
                return await probe(self._trials)
            except RestartError as restart:
                station.unheard.clear()
                if restart.problem:
                    is_early = not station.watch.uplinks or station.searching
                    packets = station.transcript.tail()
                    raise RuleError(restart.problem, packets, fatal=is_early) from None
        text = "its command keeps ending; it must keep having messages to send"
        raise RuleError(text, rule=Rule.KEEP_LISTENING, fatal=True)

    def _record(self, verdict: Verdict) -> None:
        """A rule's first failure is final."""
        earlier = self._verdicts.get(verdict.rule)
        if earlier is None or earlier.verdict != "fail":
            self._verdicts[verdict.rule] = verdict
            self._announce(verdict)

    def _pass(self, rule: Rule, detail: str) -> None:
        self._record(Verdict(rule, "pass", detail))
