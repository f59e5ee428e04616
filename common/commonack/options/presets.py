"""The presets: defaults for a whole setting."""

from typing import Any

from commonack.options import paper

# The value of `ack_bits` that leaves B to the planner.
AUTO = "auto"

# Each preset's values for the options that the user has not set. The paper's load is not here: it
# is passed to `random_traffic` as `default_senders`.
PRESETS: dict[str, dict[str, Any]] = {
    "paper": {
        "uplink": paper.UPLINK,
        "downlink": paper.downlink(),
        "airtime": paper.AIRTIME,
        "max_fp": paper.MAX_FP,
        "max_tx": paper.MAX_TX,
        "ack_bits": AUTO,
        "devices": 10_000,
        "rounds": 600,
    },
    # The reference cell of docs/lora-model.md, for six hours.
    "lora": {
        "radio": "lora",
        "round_ms": 28_200,
        "ack_bits": 360,
        "send_window": 0.85,
        "sleep": True,
        "max_tx": 8,
        "devices": 500,
        "period": 600.0,
        "payload_bytes": 23,
        "rounds": 766,
    },
}
