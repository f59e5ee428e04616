"""Made-up exports of each server. Each has two uplinks, 1.5 s apart, and one other event."""

EUIS = ["0004a30b00000001", "0004000000000002"]
TIMES = ["2025-06-01T10:00:00.250000001Z", "2025-06-01T12:00:01.75+02:00"]
MILLISECONDS = [1748772000250, 1748772001750]
PAYLOADS = ["3q0=", "/wD/"]
_UPLINKS = list(zip(EUIS, TIMES, MILLISECONDS, PAYLOADS, strict=True))


def _ids(eui):
    return {"end_device_ids": {"device_id": "valve", "dev_eui": eui.upper()}}


_THINGS_STACK = [
    *(
        _ids(eui) | {"received_at": time, "uplink_message": {"f_port": 2, "frm_payload": data}}
        for eui, time, _, data in _UPLINKS
    ),
    _ids(EUIS[0]) | {"downlink_sent": {"f_port": 2, "frm_payload": "AA=="}},
]

EVENTS = {
    "ChirpStack 4": [
        {"time": TIMES[0], "deviceInfo": {"devEui": EUIS[0]}, "downlinkId": 9, "txInfo": {}},
        *(
            {"time": time, "deviceInfo": {"devEui": eui}, "devAddr": "01", "fCnt": 3, "data": data}
            for eui, time, _, data in _UPLINKS
        ),
    ],
    "ChirpStack 3": [
        {"applicationID": "1", "devEUI": "AASjCwAAAAE=", "fCnt": 3, "acknowledged": True},
        {"devEUI": "AASjCwAAAAE=", "publishedAt": TIMES[0], "fPort": 2, "data": PAYLOADS[0]},
        {"devEUI": EUIS[1], "rxInfo": [{"time": TIMES[1]}], "fPort": 2, "data": PAYLOADS[1]},
    ],
    "The Things Stack": _THINGS_STACK,
    "The Things Stack, console": [
        {"name": name, "identifiers": [{}], "data": _THINGS_STACK[n]}
        for name, n in [
            ("as.up.data.forward", 1),
            ("ns.up.data.process", 0),
            ("as.up.data.forward", 0),
        ]
    ],
    "Helium": [
        {"type": "join", "dev_eui": EUIS[0], "reported_at": MILLISECONDS[0] - 9000},
        *(
            {"type": "uplink", "dev_eui": eui, "reported_at": ms, "fcnt": 1, "payload": data}
            for eui, _, ms, data in _UPLINKS
        ),
    ],
    "Helium, console": [
        {
            **{"sub_category": "uplink_unconfirmed", "device_id": eui, "router_uuid": eui},
            **{"reported_at": str(ms + lag), "frame_up": 1, "data": {"payload": data}},
        }
        for (eui, _, ms, data), lag in zip([*_UPLINKS, _UPLINKS[0]], (0, 0, 40), strict=True)
    ],
}
