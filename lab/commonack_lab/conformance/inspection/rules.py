"""The rules for a device, by their names and in their order in docs/protocol.md ("Rules")."""

from enum import StrEnum

import msgspec


class Rule(StrEnum):
    UPLINK_FORMAT = "uplink-format"
    UPLINK_TAG = "uplink-tag"
    UPLINK_ROUND = "uplink-round"
    SEND_WINDOW = "send-window"
    ONE_PER_ROUND = "one-per-round"
    UNIQUE_NONCE = "unique-nonce"
    NUMBERING = "numbering"
    SAME_PAYLOAD = "same-payload"
    RANDOM_BOOT = "random-boot"
    KEEP_LISTENING = "keep-listening"
    RETRANSMIT = "retransmit"
    ACKNOWLEDGMENT = "acknowledgment"
    MAX_TX = "max-tx"
    TOKEN = "token"
    BIT_STREAM = "bit-stream"
    RIBBON = "ribbon"
    LE = "le"
    BLOOM = "bloom"
    HASH = "hash"
    CONCAT = "concat"
    ENUM = "enum"
    SEGMENTS = "segments"
    LONG_FRAME = "long-frame"
    FRAME_TAG = "frame-tag"
    SHORT_TAG = "short-tag"
    FRAME_FORMAT = "frame-format"
    FALSE_POSITIVE_CAP = "false-positive-cap"
    KEYED_FRAMES = "keyed-frames"
    MISSED_FRAME = "missed-frame"
    LATE_FRAME = "late-frame"
    OWN_ROUND = "own-round"
    STALE_FRAME = "stale-frame"
    ROUND_LENGTH = "round-length"
    STATION_RESTART = "station-restart"
    BARRING = "barring"
    ANNOUNCEMENT_TAG = "announcement-tag"
    REPAIR_MASK = "repair-mask"
    REPAIR_DOUBT = "repair-doubt"
    REPAIR_GAP = "repair-gap"
    DOWNLINK_MESSAGE = "downlink-message"
    DOWNLINK_REPEAT = "downlink-repeat"
    DOWNLINK_TAG = "downlink-tag"
    DOWNLINK_UPLINK = "downlink-uplink"
    DOWNLINK_REPLAY = "downlink-replay"
    DOWNLINK_STALE = "downlink-stale"


# The rule that each field of a `Mistake` belongs to.
RULE_OF_FIELD = {"device": Rule.UPLINK_FORMAT, "tag": Rule.UPLINK_TAG, "round": Rule.UPLINK_ROUND}


class Finding(msgspec.Struct):
    """A sign that a device has broken a rule. `earlier` is a packet that it rests on, if any."""

    rule: Rule
    detail: str
    earlier: int | None = None
