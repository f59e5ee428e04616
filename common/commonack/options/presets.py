"""The presets: defaults for a whole setting."""

from typing import Any

from commonack.options import paper

# The value of `ack_bits` that leaves B to the planner.
AUTO = "auto"

_LORA_DEVICES = {
    "send_window": 0.85,
    "sleep": True,
    "max_tx": 8,
    "period": 600.0,
    "payload_bytes": 23,
}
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
    # The two cells of docs/lora-model.md, each for six hours.
    "lora": {
        **_LORA_DEVICES,
        "radio": "lora",
        "round_ms": 28_200,
        "ack_bits": 360,
        "devices": 500,
        "rounds": 766,
    },
    "lora-tuned": {
        **_LORA_DEVICES,
        "radio": "lora:channels=8,gateway_dbm=27,fading_db=3,margin_db=0",
        "round_ms": 7500,
        "ack_bits": 872,
        "devices": 5000,
        "rounds": 2880,
    },
}
