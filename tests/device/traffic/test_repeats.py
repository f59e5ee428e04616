"""Retries and gateways' copies are one message, and a restart makes new ones."""

import json

import pytest

from tests.support import commonack, json_lines

EUI, START = "00aa000000000009", 1748772000
# Each format's record of a frame's time, counter and payload, which is in base64.
FORMATS = {
    "ChirpStack 4": lambda t, n, p: {
        "time": t,
        "deviceInfo": {"devEui": EUI},
        "fCnt": n,
        "data": p,
    },
    "ChirpStack 4, with names as in its source": lambda t, n, p: {
        **{"time": t, "device_info": {"dev_eui": EUI}, "f_cnt": n, "data": p}
    },
    "ChirpStack 3": lambda t, n, p: {"time": t, "devEUI": EUI, "fPort": 1, "fCnt": n, "data": p},
    "The Things Stack, which leaves out a 0": lambda t, n, p: {
        "end_device_ids": {"dev_eui": EUI},
        "received_at": t,
        "uplink_message": {"frm_payload": p} | ({"f_cnt": n} if n else {}),
    },
    "Helium": lambda t, n, p: {"dev_eui": EUI, "reported_at": t, "fcnt": n, "payload": p},
    "Helium's console": lambda t, n, p: {
        **{"sub_category": "uplink_confirmed", "device_id": EUI, "router_uuid": str(t)},
        **{"reported_at": t, "frame_up": n, "data": {"payload": p}},
    },
    "other JSON": lambda t, n, p: {"ts": t, "node": 1, "up": {"fCntUp": n}, "frm_payload": p},
    "CSV": lambda t, n, p: f"{t},1,{n}.0,{p}",
}
# Frames as time:counter, with a ! if the payload differs, and the times of the messages among them.
CASES = {
    "copies and retries": ("0:5 0.02:5 4:5 900:5 1000:6", [0, 1000]),
    "a copy that comes after the next message": ("0:5 1:6 1.5:5", [0, 1]),
    "pages that overlap": ("0:5 60:6 0:5 60:6 120:7", [0, 60, 120]),
    "a restart": ("0:0 10:1 20:2 30:0 35:0 40:1", [0, 10, 20, 30, 40]),
    "a restart before every message": ("0:0 90:0 600:0 1200:0 1800:1", [0, 600, 1200, 1800]),
    "the same counter a day later": ("0:5 86400:5 86500:6", [0, 86400, 86500]),
    "the same counter with another payload": ("0:5 4:5! 9:6", [0, 4, 9]),
}


def file_of(format, frames):
    records = []
    for frame in frames.split():
        time, counter = frame.rstrip("!").split(":")
        payload = "Ag==" if "!" in frame else "AQ=="
        records.append(FORMATS[format](START + float(time), int(counter), payload))
    if format == "CSV":
        return "\n".join(["time,device,seq,payload_base64", *records])
    return json.dumps(records)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("format", FORMATS)
def test_one_rule_holds_for_every_format_with_a_counter(read, format, case):
    frames, times = CASES[case]
    arrivals, account = read(file_of(format, frames))
    assert [arrival.time for arrival in arrivals] == times
    assert account.skipped.get("repeated", 0) == len(frames.split()) - len(times)


@pytest.mark.parametrize(
    "content",
    [
        "time,device,fcnt\n0,1,5\n0,2,5\n0,3,5\n",
        "time,device,payload\n0,1,a\n0,1,a\n0,1,a\n",
        "time,device,seq\n0,1,0\n1,1,0\n2,1,0\n",
        "time,device,counter\n0,1,5\n1,1,5\n2,1,6\n",
        "time,device,fcnt\n0,1,5\n1,2,\n2,2,\n",
    ],
    ids=["other devices", "no counter", "one that never counts", "a meter's", "a blank one"],
)
def test_only_a_devices_own_frame_counter_makes_a_repeat(read, content):
    assert len(read(content)[0]) == 3


@pytest.mark.slow
def test_the_summary_counts_repeats_and_an_option_keeps_them(tmp_path):
    (tmp_path / "up.csv").write_text(file_of("CSV", "0:5 1:5 2:5 3:6"))
    command = "simulate", "--traffic", tmp_path / "up.csv", "--json"
    [summary] = json_lines(commonack(*command).stdout)
    assert (summary["offered"], summary["traffic"]["skipped"]) == (2, {"repeated": 2})
    [summary] = json_lines(commonack(*command, "--keep-repeats").stdout)
    assert (summary["offered"], summary["traffic"]["skipped"]) == (4, {})
    assert "repeats that are kept as messages: 2" in summary["traffic"]["notes"]
