"""A station's metrics (docs/monitoring.md)."""

from collections import Counter

from commonack.net.metrics import Histogram, Metric
from commonack_basestation.core.closed_round import ClosedRound

_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5)
_STAGES = {
    "rounds": "Rounds closed.",
    "rounds_barred": "Those after which devices were told to thin out.",
    "unresolved_slots": "Slots of aloha or irsa that held a collision when decoding ended.",
    "uplinks_received": "Authentic uplinks that came in their round.",
    "uplinks_erased": "Those that the uplink model erased.",
    "uplinks_refused": "Those that the store or the output had no room for, and changed copies.",
    "uplinks_decoded": "The rest.",
    "uplinks_empty": "Decoded uplinks that only asked about earlier messages.",
    "uplinks_duplicate": "Decoded uplinks with a message that the station remembered.",
    "uplinks_with_gap": "Decoded uplinks that asked about a message that the station lacks.",
    "uplinks_acknowledged": "Decoded uplinks that a frame was built from.",
}


class RoundMetrics:
    """Counters and histograms over all the rounds closed so far."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._k = Histogram(0, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000, 20_000)
        self._fp = Histogram(1e-9, 1e-6, 1e-5, 1e-4, 0.001, 0.003, 0.01, 0.03, 0.1, 0.25, 0.5)
        self._encoding, self._closing = Histogram(*_SECONDS), Histogram(*_SECONDS)
        self._last = 0, 0.0
        self._send_probability = 1.0

    def observe(self, closed: ClosedRound, seconds: float) -> None:
        """Record a round. `seconds` is the time from its deadline until its last frame was sent."""
        decoded = len(closed.decoded)
        self._counts.update(
            rounds=1,
            rounds_barred=int(closed.send_probability < 1),
            unresolved_slots=closed.unresolved_slots,
            uplinks_received=closed.received,
            uplinks_erased=closed.received - closed.refused - decoded,
            uplinks_refused=closed.refused,
            uplinks_decoded=decoded,
            uplinks_empty=closed.empty,
            uplinks_duplicate=decoded - closed.empty - len(closed.messages),
            uplinks_with_gap=closed.gaps,
            uplinks_acknowledged=closed.k,
        )
        self._k.observe(closed.k)
        self._fp.observe(closed.false_positive_rate)
        self._encoding.observe(closed.encoding_seconds)
        self._closing.observe(seconds)
        self._last = closed.k, closed.false_positive_rate
        self._send_probability = closed.send_probability

    def snapshot(self) -> list[Metric]:
        by_round = {
            "k": ("K", self._k),
            "false_positive_rate": ("The false-positive rate of the worst frame", self._fp),
            "encoding_seconds": ("The time to build the frames", self._encoding),
            "closing_seconds": ("The time from the deadline to the last frame", self._closing),
        }
        return [
            *(Metric(f"station_{n}_total", help, self._counts[n]) for n, help in _STAGES.items()),
            *(
                Metric(f"station_round_{name}", f"{what}, by round.", histogram.snapshot())
                for name, (what, histogram) in by_round.items()
            ),
            Metric("station_k", "The last round's K.", self._last[0]),
            Metric("station_false_positive_rate", "The last round's, at worst.", self._last[1]),
            Metric("station_send_probability", "The last announced, or 1.", self._send_probability),
        ]
