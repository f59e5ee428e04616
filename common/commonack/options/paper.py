"""The "paper point": the paper's central setting, and its assumptions (docs/paper.md)."""

MEAN_K = 100
MAX_TX = 5
UPLINK_LOSS = 0.1
UPLINK = f"erasure:{UPLINK_LOSS}"
MAX_FP = 1.0
AIRTIME = "payload"


def downlink(snr_db: float = -5) -> str:
    return f"rayleigh:snr_db={snr_db},antennas=64,symbols=2048"
