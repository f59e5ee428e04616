"""A packet forwarder's behaviour, as Semtech's own shows it, over an independent codec."""

import json
from itertools import pairwise
from typing import NamedTuple

import pytest

from commonack.lora.packets import airtime

codec = pytest.importorskip("pamoja.gateway", reason="needs pamoja-gateway")
lora = pytest.importorskip("pamoja.lora", reason="needs pamoja-gateway")
Kind = codec.PacketKind

LEAST_LEAD, MOST_LEAD, QUEUE_GAP = 0.0425, 512, 0.082


class Sent(NamedTuple):
    start: float
    end: float
    packet: bytes
    timed: bool


class Forwarder:
    """It does no I/O. Like the real one, it keeps no duty cycle.

    Attributes:
        sent: every packet that it has put on the air, or has queued.
        answers: each TX_ACK's error or warning, or "NONE".
    """

    def __init__(self, eui, *, tmst=0, now=0.0, delay=0.08, band=(863, 870), most_dbm=27):
        self.eui, self.sent, self.answers = eui, [], []
        self.delay, self.band, self.most_dbm = delay, band, most_dbm
        self._tokens = iter(range(10**9))
        self.restart(now, tmst)

    def restart(self, now, tmst=0):
        self._zero = now - tmst / 1e6
        self.sent = [sent for sent in self.sent if sent.end <= now]

    def tmst(self, now):
        return round(1e6 * (now - self._zero)) % 2**32

    def pull_data(self):
        return self._encode(Kind.PULL_DATA)

    def push_data(self, now, *packets, crc=codec.Crc.OK):
        how = {"link": lora.link(7, 125_000), "crc": crc, "timestamp_us": self.tmst(now)}
        heard = [codec.Rxpk(868_100_000, packet, rssi_dbm=-90.0, **how) for packet in packets]
        return self._encode(Kind.PUSH_DATA, packets=heard, status=None if heard else codec.Stat())

    def receive(self, datagram, now):
        """Take the server's datagram, and return any TX_ACK."""
        if datagram[3] != 3:
            assert len(datagram) == 4
            assert codec.parse(datagram).kind in (Kind.PUSH_ACK, Kind.PULL_ACK)
            return None
        assert len(datagram) <= 1000
        fields = json.loads(datagram[4:])["txpk"]
        if not {"freq", "rfch", "modu", "datr", "codr", "size", "data"} <= fields.keys():
            return None
        txpk = None if fields["size"] > 255 else codec.parse(datagram).transmit
        error = self._queue(txpk, now) if txpk else "NONE"
        if error == "NONE" and txpk and txpk.power_dbm > self.most_dbm:
            self.answers.append("TX_POWER")
            body = json.dumps({"txpk_ack": {"warn": "TX_POWER", "value": self.most_dbm}})
        else:
            self.answers.append(error)
            body = "" if error == "NONE" else json.dumps({"txpk_ack": {"error": error}})
        answer = datagram[:3] + b"\5" + bytes.fromhex(self.eui) + body.encode()
        assert codec.parse(answer).kind == Kind.TX_ACK
        return answer

    def _queue(self, txpk, now):
        if not self.band[0] <= txpk.frequency_hz / 1e6 <= self.band[1]:
            return "TX_FREQ"
        seconds = txpk.link.airtime_us(len(txpk.payload)) / 1e6
        assert seconds == pytest.approx(airtime(txpk.link.spreading_factor, len(txpk.payload)))
        queued = [sent for sent in self.sent[-20:] if sent.end + QUEUE_GAP > now]
        if txpk.immediate:
            start = max([now + self.delay, *(sent.end + QUEUE_GAP for sent in queued)])
        else:
            # A time in the past wraps, and so looks far ahead.
            start = now + (txpk.timestamp_us - self.tmst(now)) % 2**32 / 1e6
            if not LEAST_LEAD <= start - now <= MOST_LEAD:
                return "TOO_LATE" if start - now < LEAST_LEAD else "TOO_EARLY"
            if any(
                s.start - QUEUE_GAP < start + seconds and start < s.end + QUEUE_GAP for s in queued
            ):
                return "COLLISION_PACKET"
        self.sent.append(Sent(start, start + seconds, txpk.payload, not txpk.immediate))
        return "NONE"

    def _encode(self, kind, **content):
        token = next(self._tokens) % 2**16
        return codec.encode(codec.Packet(kind, token, gateway=self.eui, **content))


def assert_apart(*forwarders):
    """No two of their packets were on the air at once."""
    sent = sorted(sent for forwarder in forwarders for sent in forwarder.sent)
    assert [(a, b) for a, b in pairwise(sent) if b.start < a.end] == []


def busiest_hour(sent):
    """The most seconds on the air in any hour. Such an hour begins with a packet."""
    most = total = last = 0
    for first in sent:
        while last < len(sent) and sent[last].start < first.start + 3600:
            total += sent[last].end - sent[last].start
            last += 1
        most = max(most, total - max(sent[last - 1].end - first.start - 3600, 0))
        total -= first.end - first.start
    return most
