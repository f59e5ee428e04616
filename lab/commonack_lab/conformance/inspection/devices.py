"""What `inspect` has found of each device, over all its input."""

from collections import Counter, OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field

from commonack.ids import format_device
from commonack_lab.conformance.inspection.history import History
from commonack_lab.conformance.inspection.rules import Finding, Rule

# The most devices that are followed at once, and that are reported.
_FOLLOWED, _REPORTED = 100_000, 20
# A weak downlink loses ACKs too. A device is reported for ignoring them only if it has had this
# many, and has sent again after over this share of them. At L = 3, a deaf device's share is 2/3.
_FEWEST_ACKS, _IGNORED_SHARE = 8, 0.6
_DEAF = (
    "it sent again after {} of its {} ACKs. It has the wrong token key or bit stream, has stopped "
    "listening, or loses most frames; `commonack check` tells which"
)


@dataclass
class Followed:
    """One device's history, how often it has broken each rule, and the first finding for each."""

    history: History
    source: str | None = None
    uplinks: int = 0
    counts: Counter[Rule] = field(default_factory=Counter)
    firsts: dict[Rule, tuple[int | None, Finding]] = field(default_factory=dict)

    def note(self, finding: Finding, packet: int | None) -> None:
        self.counts[finding.rule] += 1
        self.firsts.setdefault(finding.rule, (packet, finding))

    def problems(self) -> Iterator[str]:
        for rule, (packet, finding) in self.firsts.items():
            count, acks = self.counts[rule], self.history.acks
            if rule != Rule.ACKNOWLEDGMENT:
                share = f"in {count} of {self.uplinks} uplinks, first in packet {packet}"
                yield f"{rule}, {share}: {finding.detail}"
            elif acks >= _FEWEST_ACKS and count > _IGNORED_SHARE * acks:
                yield f"{rule}: {_DEAF.format(count, acks)}"


class Devices:
    """The devices that have been heard. The one heard longest ago is forgotten first."""

    def __init__(self, max_tx: int) -> None:
        self._max_tx = max_tx
        self._followed: OrderedDict[int, Followed] = OrderedDict()

    def __getitem__(self, device: int) -> Followed:
        if device not in self._followed:
            self._followed[device] = Followed(History(self._max_tx))
            if len(self._followed) > _FOLLOWED:
                self._followed.popitem(last=False)
        self._followed.move_to_end(device)
        return self._followed[device]

    def report(self) -> Iterator[str]:
        """A line for each problem of the devices that have the most findings."""
        troubled = [(id, one) for id, one in self._followed.items() if any(one.problems())]
        troubled.sort(key=lambda item: (-item[1].counts.total(), item[0]))
        for device, one in troubled[:_REPORTED]:
            name = f"device 0x{format_device(device)}" + (f" at {one.source}" if one.source else "")
            yield from (f"{name}: {problem}" for problem in one.problems())
        if len(troubled) > _REPORTED:
            yield f"{len(troubled) - _REPORTED} more devices have findings"
