"""The names and explanations of incidents: the drops and faults that no channel model caused."""

import math
from collections import Counter
from collections.abc import Mapping

from commonack import timing
from commonack.errors import Drop

KERNEL_DROPS = "kernel_drops"
OVERRUNS = "overruns"
MISSED_FRAMES = "missed_frames"
OVERDUE = "overdue"
DEFERRED = "deferred"
SEND_ERRORS = "send_errors"
STORE_ERRORS = "store_errors"
OUTPUT_STALLS = "output_stalls"
FALLBACKS = "fallbacks"
MQTT_ERRORS = "mqtt_errors"
MQTT_STALLS = "mqtt_stalls"
NODE_STALLS = "node_stalls"
OVERSIZE = "oversize"
LOG_ERRORS = "log_errors"
PCAP_ERRORS = "pcap_errors"
MQTT_SKIPS = "mqtt_skips"
UNPUBLISHED = "unpublished"
CHANGED_COPIES = "changed_copies"
SHARED_IDS = "shared_ids"
DUTY_CYCLE = "duty_cycle"
CROWDED_ROUNDS = "crowded_rounds"
UNSENT_DOWNLINKS = "unsent_downlinks"
TX_ERRORS = "tx_errors"
MISSING_TX_ACKS = "missing_tx_acks"
UNLISTED_GATEWAYS = "unlisted_gateways"

# A suggested round length is this many times what the measured round trip needs.
_MARGIN = 1.1

_SLOW_DOWN = "raise --round-ms or lower the load"
_EXPLANATIONS: dict[str, str] = {
    Drop.MALFORMED: "datagrams of an impossible length or content",
    Drop.FOREIGN: "datagrams of another protocol, version or direction, "
    "or of a plug-in that --scheme doesn't name",
    Drop.BAD_TAG: "datagrams that were forged, damaged or made with another network's key",
    Drop.SHORT_TAG: "frames with 4-byte tags; to accept them, give devices --tag-bytes 4",
    Drop.UNKEYED: "concat or enum frames, which came among keyed ones or met --keyed-only",
    Drop.STALE: "datagrams for another round: replays, a restarted station, or faulty firmware",
    Drop.LATE: "uplinks that came after their round: too short a --round-ms, or faulty firmware",
    Drop.REPEATED: "second copies of a datagram",
    Drop.REUSED_NONCE: "uplinks that differ from an earlier one with the same number and round",
    Drop.OVERFLOW: "uplinks, subscribers or gateways beyond the most that are held; lower the load",
    Drop.THROTTLED: "requests for unicast from a host that has asked too often this second",
    Drop.OVER_MAX_FP: "frames too full to believe; give station and devices the same --max-fp",
    Drop.DENIED: "uplinks and requests from devices that --deny lists",
    Drop.OTHER_STATION: "frames of another station with the same key; give each its own --group",
    KERNEL_DROPS: (
        "datagrams that the kernel dropped from a full buffer; raise net.core.rmem_max, and any "
        "--receive-buffer"
    ),
    OVERRUNS: f"rounds whose frame left late; {_SLOW_DOWN}",
    MISSED_FRAMES: "frames that reached an agent late or never",
    OVERDUE: "datagrams that waited for over a round while an agent or a relay was held up",
    DEFERRED: f"uplinks put off by a round because the agent fell behind; {_SLOW_DOWN}",
    SEND_ERRORS: "datagrams that the network refused; check the addresses and the interface",
    FALLBACKS: "times that an agent heard no multicast, and fell back to unicast",
    MQTT_ERRORS: "attempts to publish to the broker that failed",
    MQTT_STALLS: "rounds not wholly acknowledged, since too much awaits the broker; use --store",
    NODE_STALLS: "datagrams that a node had no room for; raise --baud or --round-ms, or lower B",
    OVERSIZE: "datagrams too long for a bridge or a LoRa packet; give the station the same --mtu",
    STORE_ERRORS: "slow or failed writes and reads of the store; what it lacks is not acknowledged",
    OUTPUT_STALLS: (
        "rounds whose messages --output could not take; without --store they are not acknowledged"
    ),
    LOG_ERRORS: "writes to --log that failed",
    PCAP_ERRORS: "writes to --pcap that failed",
    MQTT_SKIPS: "messages that the broker would not take, which wait while later ones go on",
    UNPUBLISHED: "acknowledged messages that the broker never got; --store would keep them",
    CHANGED_COPIES: "unacknowledged uplinks with an earlier message's number and another payload",
    SHARED_IDS: "times that two running devices had one identifier; give each its own",
    DUTY_CYCLE: "frames and announcements that a gateway's duty cycle held back; raise --round-ms",
    CROWDED_ROUNDS: "frames whose gateway's turn came too late in the round; raise --round-ms",
    UNSENT_DOWNLINKS: (
        "times that no gateway had spare airtime for a downlink message while its device listened; "
        "the station tries again, and a longer --round-ms leaves more"
    ),
    TX_ERRORS: "requests that a gateway refused; one for a wrong or busy time is made again",
    MISSING_TX_ACKS: "requests to send that a gateway never answered; check its tx_enable",
    UNLISTED_GATEWAYS: "datagrams from a gateway or an address that --gateways doesn't list",
}
NAMES = tuple(map(str, _EXPLANATIONS))


def total(*counts: Mapping[str, int]) -> Counter[str]:
    """The sum of several parts' counts. Each is copied first, as another thread may change it."""
    return sum((Counter(dict(part)) for part in counts), Counter[str]())


def occurred(counts: Mapping[str, int]) -> dict[str, int]:
    """The non-zero counts, with `Drop` keys turned into plain strings."""
    return {str(name): count for name, count in counts.items() if count}


def meaning(name: str) -> str:
    return _EXPLANATIONS.get(name, "counted by a later commonack")


def explain(name: str, count: int) -> str:
    """One line for an operator: an incident's name, its count and what it means."""
    return f"{name} = {count}: {meaning(name)}"


def explain_lateness(late_s: float, period: float) -> str:
    """Advice for an operator whose uplinks come up to `late_s` after rounds of `period` seconds."""
    return (
        f"uplinks arrive up to {1000 * late_s:.0f} ms after their round has closed, as with a "
        f"round trip of {1000 * _round_trip(late_s, period):.0f} ms; "
        f"--round-ms {fitting_round_ms(late_s, period)} would fit, unless firmware sends them late"
    )


def fitting_round_ms(late_s: float, period: float) -> int:
    """A round length at which uplinks that are `late_s` late would be in time, with a margin."""
    needed = 1000 * _round_trip(late_s, period) / timing.LONGEST_ROUND_TRIP * _MARGIN
    # Round up to a figure that is easy to type, such as 250 or 1500.
    step = 10.0 ** math.floor(math.log10(needed)) / 2
    return math.ceil(math.ceil(needed / step) * step)


def _round_trip(late_s: float, period: float) -> float:
    """The round trip of an uplink `late_s` late, if it left at the end of its window."""
    return late_s + (1 - timing.HEARD[1]) * period


def deserves_warning(name: str, count: int) -> bool:
    """Whether an incident's count is high enough to warn of.

    Deferrals have a higher threshold: a deferred uplink is not lost, and any busy machine causes a
    few.
    """
    return count >= (100 if name == DEFERRED else 1)
