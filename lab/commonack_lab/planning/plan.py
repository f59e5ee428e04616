"""A plan for one scheme."""

import msgspec


class Plan(msgspec.Struct, kw_only=True):
    """The chosen B and L, and their predicted figures: `plan --json` in docs/planning.md."""

    scheme: str
    ack_bits: int
    max_tx: int
    predicted_failure_rate: float
    false_ack_rate: float
    frame_bytes: int
    segments: int
    mean_frame_bytes: float
    mean_k: float
    false_positive_rate: float
    false_negative_rate: float
    downlink_loss: float
    uplinks_per_message: float
    meets_target: bool | None
    reason: str | None
    warnings: list[str]
    command: str = ""
