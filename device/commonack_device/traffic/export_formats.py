"""Where each network server's events keep an uplink's time, device and payload.

Protocol buffers leave out a field that has its default, so an uplink may have no payload at all.
"""

import base64
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from commonack_device.traffic.json_events import as_text, value_at

Event = dict[str, Any]
UPLINK = "uplink"


class Format(NamedTuple):
    """One server's events.

    Attributes:
        kind_of: gives UPLINK, or the kind of an event that is to be skipped.
        paths: for each role, the dotted paths at which to look for it, in turn.
        counter: the path of the frame counter. Uplinks that are equal in it and in all their roles
            are one, as when two pages of an API overlap.
        packet: the path of a value that the reports of one uplink share, if there is a report for
            each gateway that heard it.
    """

    name: str
    recognises: Callable[[Event], bool]
    kind_of: Callable[[Event], str]
    paths: Mapping[str, Sequence[str]]
    counter: str | None = None
    packet: str | None = None

    def text_of(self, event: Event, role: str) -> str:
        """The value for a role, as a table's cell."""
        values = (value_at(event, path) for path in self.paths[role])
        value = as_text(next((value for value in values if value is not None), ""))
        # Under its protobuf marshaler, ChirpStack 3 writes an EUI in base64.
        if role == "device_hex" and len(value) == 12 and value.endswith("="):
            with suppress(ValueError):
                return base64.b64decode(value, validate=True).hex()
        return value

    def identity_of(self, event: Event, row: Mapping[str, str]) -> tuple[str, ...]:
        """What is equal in two reports of one uplink, or () if the format can't tell."""
        if self.counter is None:
            return ()
        packet = value_at(event, self.packet) if self.packet else None
        values = (text for role, text in row.items() if not (packet and role.startswith("time")))
        return (as_text(value_at(event, self.counter)), as_text(packet), *values)


def _by_keys(**kinds: str) -> Callable[[Event], str]:
    """Tells events apart by their keys. Each of `kinds` lists those that give it away."""
    keys = {kind: set(text.split()) for kind, text in kinds.items()}
    return lambda event: next((kind for kind in keys if keys[kind] & event.keys()), "other")


def _things_stack_kind(event: Event) -> str:
    if "uplink_message" in event:
        return UPLINK
    return next((key for key in event if key.startswith(("join", "down", "loc", "up"))), "other")


def _things_stack(prefix: str) -> dict[str, list[str]]:
    paths = {
        "time": ["received_at", "uplink_message.received_at"],
        # A device that was activated by personalisation may have no EUI.
        "device_hex": ["end_device_ids.dev_eui", "end_device_ids.device_id"],
        "payload_base64": ["uplink_message.frm_payload"],
    }
    return {role: [prefix + path for path in some] for role, some in paths.items()}


def _console_kind(event: Event) -> str:
    # One uplink makes several events, of which the application server's is the one with plain text.
    is_uplink = event["name"] == "as.up.data.forward" and value_at(event, "data.uplink_message")
    return UPLINK if is_uplink else as_text(event["name"])


def _helium_api_kind(event: Event) -> str:
    kind = as_text(event["sub_category"])
    return UPLINK if kind in ("uplink_confirmed", "uplink_unconfirmed") else kind


FORMATS = [
    Format(
        "ChirpStack 4",
        lambda event: "deviceInfo" in event or "device_info" in event,
        _by_keys(
            uplink="fCnt fPort data rxInfo f_cnt f_port rx_info",
            join="devAddr dev_addr",
            txack="downlinkId downlink_id",
            ack="queueItemId queue_item_id",
            log="level code",
            status="margin batteryLevel battery_level",
            location="location",
        ),
        {
            "time": ["time", "rxInfo.0.nsTime"],
            "device_hex": ["deviceInfo.devEui", "device_info.dev_eui"],
            "payload_base64": ["data"],
        },
        "fCnt",
    ),
    Format(
        "ChirpStack 3",
        lambda event: "devEUI" in event and not {"applicationID", "fPort"}.isdisjoint(event),
        _by_keys(uplink="fPort data", error="error", ack="acknowledged", status="margin"),
        {
            "time": ["publishedAt", "rxInfo.0.time", "time"],
            "device_hex": ["devEUI"],
            "payload_base64": ["data"],
        },
        "fCnt",
    ),
    Format(
        "The Things Stack",
        lambda event: "end_device_ids" in event,
        _things_stack_kind,
        _things_stack(""),
        "uplink_message.f_cnt",
    ),
    Format(
        "The Things Stack",
        lambda event: "name" in event and "identifiers" in event,
        _console_kind,
        _things_stack("data."),
        "data.uplink_message.f_cnt",
    ),
    Format(
        "Helium",
        lambda event: "dev_eui" in event and "reported_at" in event,
        lambda event: as_text(event.get("type") or UPLINK),
        {
            "time": ["reported_at"],
            "device_hex": ["dev_eui"],
            "payload_base64": ["payload"],
            "payload_size": ["payload_size"],
        },
        "fcnt",
    ),
    Format(
        "Helium",
        lambda event: "sub_category" in event and "reported_at" in event,
        _helium_api_kind,
        {
            "time": ["reported_at"],
            "device_hex": ["device_id"],
            "payload_base64": ["data.payload"],
            "payload_size": ["data.payload_size"],
        },
        "frame_up",
        "router_uuid",
    ),
    Format(
        "commonack's --output",
        lambda event: {"device", "boot", "seq", "time", "data"} <= event.keys(),
        lambda event: UPLINK,
        {"time": ["time"], "device_hex": ["device"], "payload_base64": ["data"]},
    ),
]
