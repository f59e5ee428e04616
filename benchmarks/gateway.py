"""One gateway command with 50 gateways that hear 1000 uplinks a second, through each back end.

A frame is late if its request reaches a gateway with under the forwarder's least lead, or never.
"""

import base64
import json
import queue
import shutil
import socket
import subprocess
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from chirpstack_api import gw
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.finding import Finding
from benchmarks.processes import COMMONACK, cpu_seconds, listen_to, network_options, python
from commonack import RootKey, save_key
from commonack.keys import DeviceCipher, Mac
from commonack.lora.packets import PROPRIETARY
from commonack.net.addresses import LOOPBACK, free_port
from commonack.wire.frame import open_any_frame
from commonack.wire.uplink import seal_uplink

GATEWAYS, RATE, ROUNDS = 50, 1000, 3
# The turns of 50 gateways take 8.4 s at SF7, and must end within three quarters of a round.
ROUND_SECONDS = 12
_LEAST_LEAD = 0.0425
_EUIS = [f"{number:016x}" for number in range(1, GATEWAYS + 1)]


def _tmst() -> int:
    return round(1e6 * time.monotonic()) % 2**32


class _Gateways(ABC):
    """Stand-ins for all the gateways. `leads` has the seconds that each timed request had left."""

    def __init__(self) -> None:
        self.leads: list[float] = []

    @abstractmethod
    def hear(self, eui: str, packet: bytes) -> None: ...

    @abstractmethod
    def answer_requests(self) -> None: ...

    def _note(self, tmst: int | None) -> None:
        if tmst is not None:
            self.leads.append(((tmst - _tmst() + 2**31) % 2**32 - 2**31) / 1e6)


class _Forwarders(_Gateways):
    def __init__(self, stack: ExitStack) -> None:
        super().__init__()
        self._server, self._pulled_at = (LOOPBACK, free_port()), 0.0
        self.options = "--listen", f"{LOOPBACK}:{self._server[1]}"
        self._push, *pulls = (
            stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(GATEWAYS + 1)
        )
        self._pulls = dict(zip(_EUIS, pulls, strict=True))

    def hear(self, eui: str, packet: bytes) -> None:
        rxpk = {"stat": 1, "tmst": _tmst(), "freq": 868.1, "datr": "SF7BW125", "rssi": -90}
        body = {"rxpk": [rxpk | {"lsnr": 7, "data": base64.b64encode(packet).decode()}]}
        self._push.sendto(b"\2ab\0" + bytes.fromhex(eui) + json.dumps(body).encode(), self._server)

    def answer_requests(self) -> None:
        if is_due := time.monotonic() > self._pulled_at + 2:
            self._pulled_at = time.monotonic()
        for eui, pull in self._pulls.items():
            if is_due:
                pull.sendto(b"\2ab\2" + bytes.fromhex(eui), self._server)
            try:
                request = pull.recv(1000, socket.MSG_DONTWAIT)
            except BlockingIOError:
                continue
            if request[3] == 3:
                self._note(json.loads(request[4:])["txpk"].get("tmst"))
                pull.sendto(request[:3] + b"\5" + bytes.fromhex(eui), self._server)


class _Bridges(_Gateways):
    def __init__(self, stack: ExitStack, folder: Path, mosquitto: str) -> None:
        super().__init__()
        port, config = free_port(), folder / "broker.conf"
        config.write_text(f"listener {port} {LOOPBACK}\nallow_anonymous true\nset_tcp_nodelay true")
        broker = subprocess.Popen([mosquitto, "-c", config], stderr=subprocess.DEVNULL)
        stack.enter_context(broker)
        stack.callback(broker.terminate)
        self.options = "--chirpstack", f"mqtt://{LOOPBACK}:{port}"
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: self._subscribe()
        client.on_message = lambda client, data, message: self._requests.put(message.payload)
        client.connect_async(LOOPBACK, port)
        client.loop_start()
        stack.callback(client.loop_stop)

    def hear(self, eui: str, packet: bytes) -> None:
        frame = gw.UplinkFrame(phy_payload=packet)
        frame.rx_info.rssi, frame.rx_info.context = -90, _tmst().to_bytes(4)
        self._client.publish(f"gateway/{eui}/event/up", frame.SerializeToString())

    def answer_requests(self) -> None:
        while not self._requests.empty():
            frame = gw.DownlinkFrame.FromString(self._requests.get())
            info = frame.items[0].tx_info
            delay = info.timing.delay.delay.ToMicroseconds()
            self._note(int.from_bytes(info.context) + delay if info.context else None)
            ack = gw.DownlinkTxAck(downlink_id=frame.downlink_id, items=[{"status": gw.OK}])
            self._client.publish(f"gateway/{frame.gateway_id}/event/ack", ack.SerializeToString())

    def _subscribe(self) -> None:
        self._client.subscribe("gateway/+/command/down")
        if isinstance(sock := self._client.socket(), socket.socket):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def run() -> Iterator[Finding]:
    mosquitto = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
    for name in ("forwarders", "ChirpStack"):
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            if name == "forwarders":
                yield from _measure(name, Path(folder), _Forwarders(stack))
            elif mosquitto:
                yield from _measure(name, Path(folder), _Bridges(stack, Path(folder), mosquitto))
            else:
                yield Finding("mosquitto is installed", 0, at_least=1)


def _measure(name: str, folder: Path, gateways: _Forwarders | _Bridges) -> Iterator[Finding]:
    save_key(key := RootKey.generate(), folder / "key")
    ciphers = [DeviceCipher(key.for_device(device)) for device in range(RATE)]
    address, group = network_options()
    shared = "--key-file", folder / "key", "--group", group
    station = "--listen", address, "--ack-bits", 64, "--round-ms", 1000 * ROUND_SECONDS
    with (
        listen_to(group) as frames,
        python(*COMMONACK, "basestation", *shared, *station, "--output", folder / "out"),
        python(
            *COMMONACK, "gateway", *shared, "--station", address, "--sf", 7, *gateways.options
        ) as command,
    ):
        mac = Mac(key.group)
        round = open_any_frame(mac, frames.recv(2000))[0].round + 1
        began, sent, counted = time.monotonic(), 0, set()
        # The first round only lets everything connect.
        for number in range(ROUNDS + 1):
            if number == 1:
                gateways.leads.clear()
                cpu_before = cpu_seconds(command.pid)
            # A device's send window ends before its round does, so the last uplinks are the next's.
            window_ends = time.monotonic() + 0.85 * ROUND_SECONDS
            while not _has_frame(frames):
                time.sleep(0.002)
                gateways.answer_requests()
                while sent < RATE * (time.monotonic() - began):
                    ahead = time.monotonic() > window_ends
                    if 1 <= number + ahead <= ROUNDS:
                        counted.add(sent)
                    cipher, payload = ciphers[sent % RATE], sent.to_bytes(23)
                    uplink = seal_uplink(cipher, sent, round + ahead, payload)
                    gateways.hear(_EUIS[sent % GATEWAYS], PROPRIETARY + uplink)
                    sent += 1
            round += 1
        load = (cpu_seconds(command.pid) - cpu_before) / (ROUNDS * ROUND_SECONDS)
    lines = map(json.loads, (folder / "out").read_text().splitlines())
    delivered = sum(
        int.from_bytes(base64.b64decode(m["data"])) in counted and "radio" in m for m in lines
    )
    late = ROUNDS * GATEWAYS - sum(lead >= _LEAST_LEAD for lead in gateways.leads)
    detail = (
        f"of {ROUNDS * GATEWAYS}; the least lead was {1000 * min(gateways.leads, default=0):.0f} ms"
    )
    yield Finding(f"{name}: late frames", late, detail, at_most=0)
    detail = f"of {len(counted):,}; the command took {load:.0%} of a core"
    yield Finding(f"{name}: share delivered with `radio`", delivered / len(counted), detail, 0.99)


def _has_frame(frames: socket.socket) -> bool:
    try:
        return bool(frames.recv(2000, socket.MSG_DONTWAIT))
    except BlockingIOError:
        return False
