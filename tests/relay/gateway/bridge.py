"""A gateway as ChirpStack's gateway bridge shows it on MQTT, and a network of them in virtual time.

Protobuf goes through ChirpStack's own definitions. JSON is written and read by hand, so that it
doesn't share the product's converter.
"""

import base64
import heapq
import json
import random
from itertools import count

from chirpstack_api import gw
from google.protobuf import json_format

from commonack.lora.packets import airtime
from commonack_relay.gateway.chirpstack import ChirpStackServer
from commonack_relay.gateway.core import GatewayCore
from tests.relay.gateway.forwarder import FRAMES_HZ
from tests.relay.gateway.rig import new_settings
from tests.support import KEY, frame

UNIX_TIME = 1_800_000_000


def text(data):
    return base64.b64encode(data).decode()


def item(packet, sf, timing, hertz=FRAMES_HZ, context=b""):
    """One of the packets that a LoRaWAN server offers a gateway."""
    lora = {"bandwidth": 125_000, "spreadingFactor": sf, "codeRate": "CR_4_5"}
    info = {"frequency": hertz, "power": 14, "modulation": {"lora": lora}, "timing": timing}
    return {"phyPayload": text(packet), "txInfo": info | {"context": text(context)}}


def after(seconds):
    return {"delay": {"delay": f"{seconds}s"}}


class Bridge:
    """Each method returns a message as (topic, payload). It does no I/O."""

    def __init__(self, forwarder, prefix="", *, is_json=False):
        self.forwarder, self.is_json, self.requests = forwarder, is_json, []
        self.topics = f"{prefix}gateway/{forwarder.eui}/"

    def state(self, *, online=True):
        return self._message("state/conn", gw.ConnState, {"state": "ONLINE"} if online else {})

    def stats(self):
        return self._message("event/stats", gw.GatewayStats, {"rxPacketsReceived": 3})

    def context(self, now):
        return self.forwarder.tmst(now).to_bytes(4)

    def up(self, packet, now, **heard):
        rssi, snr = self.forwarder.heard_as
        lora = {"bandwidth": 125_000, "spreadingFactor": 7, "codeRate": "CR_4_5"}
        heard = {"rssi": rssi, "snr": snr, "context": text(self.context(now))} | heard
        fields = {
            "phyPayload": text(packet),
            "txInfo": {"frequency": 868_100_000, "modulation": {"lora": lora}},
            "rxInfo": {"gatewayId": self.forwarder.eui, "crcStatus": "CRC_OK"} | heard,
        }
        return self._message("event/up", gw.UplinkFrame, fields, named=False)

    def request(self, id, *items):
        """What a LoRaWAN server publishes."""
        fields = {"downlinkId": id, "items": list(items)}
        return self._message("command/down", gw.DownlinkFrame, fields)

    def command(self, payload, now):
        """Take a message of `command/down`, and return the ack, if the forwarder gives one."""
        if self.is_json:
            request = json.loads(payload)
        else:
            request = json_format.MessageToDict(gw.DownlinkFrame.FromString(payload))
        assert request["gatewayId"] == self.forwarder.eui
        self.requests.append(request)
        if not self.forwarder.tx_enable:
            return None
        statuses = []
        for one in request["items"]:
            statuses.append("IGNORED" if "OK" in statuses else self._queue(one, now))
        items = [{"status": status} for status in statuses]
        fields = {"downlinkId": request["downlinkId"] % 2**16, "items": items}
        return self._message("event/ack", gw.DownlinkTxAck, fields)

    def _queue(self, one, now):
        info, packet = one["txInfo"], base64.b64decode(one["phyPayload"])
        lora, tmst = info["modulation"]["lora"], None
        assert lora["codeRate"] == "CR_4_5"
        if "immediately" not in info["timing"]:
            delay = float(info["timing"]["delay"]["delay"].removesuffix("s"))
            tmst = int.from_bytes(base64.b64decode(info["context"])) + round(1e6 * delay)
        seconds = airtime(lora["spreadingFactor"], len(packet), khz=lora["bandwidth"] / 1000)
        answer = self.forwarder.queue(packet, info["frequency"], seconds, tmst, now)
        self.forwarder.answers.append(answer)
        return "OK" if answer == "NONE" else answer

    def _message(self, topic, kind, fields, *, named=True):
        fields |= {"gatewayId": self.forwarder.eui} if named else {}
        if self.is_json:
            return self.topics + topic, json.dumps(fields | {"laterField": 1}).encode()
        return self.topics + topic, json_format.ParseDict(fields, kind()).SerializeToString()


class Testbed:
    """The core and the back end, with a broker that is `latency` away from everybody.

    The bridges come online, and send their statistics every 30 seconds.
    """

    __test__ = False

    def __init__(self, *bridges, latency=0.002, **options):
        settings = new_settings(**options)
        self.core = GatewayCore(
            KEY.group, settings.region, settings.sf, settings.dbm, settings.send_window
        )
        self.server = ChirpStackServer(
            self.core, settings, self.publish, random.Random(1), lambda now: UNIX_TIME + now
        )
        self.bridges, self.latency, self.now, self.round = list(bridges), latency, 0.0, 100
        self.uplinks, self.receptions, self.news = [], [], []
        self._events, self._order = [], count()
        for bridge in bridges:
            self.take(*bridge.state(), retained=True)
        self.later(30, self._send_stats)

    def take(self, topic, payload, *, retained=False):
        """Give the back end a message at once."""
        relayed = self.server.from_broker(topic, payload, self.now, retained=retained)
        self.uplinks += relayed.uplinks
        self.receptions += [reception for reception, _ in relayed.receptions]
        self.news += [relayed.news[1]] if relayed.news else []

    def publish(self, message):
        def arrive():
            self.take(*message)
            for bridge in self.bridges:
                is_for_it = message[0] == bridge.topics + "command/down"
                if is_for_it and (ack := bridge.command(message[1], self.now)):
                    self.publish(ack)

        self.later(2 * self.latency, arrive)

    def hear(self, bridge, packet, **heard):
        self.publish(bridge.up(packet, self.now, **heard))
        self.wait(3 * self.latency)

    def play(self, rounds, round_ms=2000, bits=128, *, also=lambda round: []):
        """Returns the time at which each frame came from the station."""
        times = []
        for _ in range(rounds):
            self.round += 1
            times.append(self.now)
            for datagram in (frame(self.round, bits=bits, round_ms=round_ms), *also(self.round)):
                self.core.from_station(datagram, self.now)
            self.wait(round_ms / 1000)
        return times

    def wait(self, seconds):
        end, transmitter = self.now + seconds, self.core.transmitter
        while (time := min(transmitter.deadline, self._events[0][0])) <= end:
            self.now = max(self.now, time)
            if transmitter.deadline <= self.now:
                for request in transmitter.take_due(self.now):
                    self.server.transmit(request, self.now)
            else:
                heapq.heappop(self._events)[2]()
        self.now = end

    def later(self, seconds, action):
        heapq.heappush(self._events, (self.now + seconds, next(self._order), action))

    def _send_stats(self):
        for bridge in self.bridges:
            self.publish(bridge.stats())
        self.later(30, self._send_stats)
