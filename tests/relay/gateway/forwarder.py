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


# A packet leaves the queue this long before it starts. A beacon reserves more than its airtime.
DEQUEUE, BEACON, BEACON_RESERVED = 0.04, 0.1526, 2.12
FRAMES_HZ = 869_525_000


class Sent(NamedTuple):
    start: float
    end: float
    packet: bytes
    timed: bool
    hertz: int = FRAMES_HZ


class Forwarder:
    """It does no I/O. Like the real one, it keeps no duty cycle, and forgets a packet that starts.

    Attributes:
        sent: every packet that it has put on the air, or has queued.
        dropped: those that it accepted, and never sent since it was still sending another.
        answers: each TX_ACK's error or warning, or "NONE".
        heard_as: the RSSI and the SNR of the packets that it hears.
    """

    def __init__(self, eui, *, tmst=0, now=0.0, delay=0.08, band=(863, 870), dbms=(0, 27)):
        self.eui, self.sent, self.dropped, self.answers = eui, [], [], []
        self.delay, self.band, self.dbms = delay, band, dbms
        self.tx_enable, self.beacon_period, self.heard_as = True, None, (-90, 7.5)
        self._tokens = iter(range(10**9))
        self.restart(now, tmst)

    def beacons(self, first, last):
        numbers = range(int(first // self.beacon_period), int(last // self.beacon_period) + 1)
        starts = (n * self.beacon_period for n in numbers)
        return [Sent(start, start + BEACON, b"", True) for start in starts if start >= first]

    def restart(self, now, tmst=0):
        self._zero = now - tmst / 1e6
        self.sent = [sent for sent in self.sent if sent.end <= now]

    def tmst(self, now):
        return round(1e6 * (now - self._zero)) % 2**32

    def pull_data(self):
        return self._encode(Kind.PULL_DATA)

    def push_data(self, now, *packets, crc=codec.Crc.OK):
        how = {"link": lora.link(7, 125_000), "crc": crc, "timestamp_us": self.tmst(now)}
        how["rssi_dbm"], how["snr_db"] = map(float, self.heard_as)
        heard = [codec.Rxpk(868_100_000, packet, **how) for packet in packets]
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
        if not self.tx_enable:
            return None
        txpk = None if fields["size"] > 255 else codec.parse(datagram).transmit
        error = self._queue(txpk, now) if txpk else "NONE"
        least, most = self.dbms
        if error == "NONE" and txpk and not least <= txpk.power_dbm <= most:
            self.answers.append("TX_POWER")
            used = min(max(txpk.power_dbm, least), most)
            body = json.dumps({"txpk_ack": {"warn": "TX_POWER", "value": used}})
        else:
            self.answers.append(error)
            body = "" if error == "NONE" else json.dumps({"txpk_ack": {"error": error}})
        answer = datagram[:3] + b"\5" + bytes.fromhex(self.eui) + body.encode()
        assert codec.parse(answer).kind == Kind.TX_ACK
        return answer

    def _queue(self, txpk, now):
        link, size = txpk.link, len(txpk.payload)
        seconds = link.airtime_us(size) / 1e6
        khz = link.bandwidth_hz / 1000
        assert seconds == pytest.approx(airtime(link.spreading_factor, size, khz=khz))
        tmst = None if txpk.immediate else txpk.timestamp_us
        return self.queue(txpk.payload, txpk.frequency_hz, seconds, tmst, now)

    def queue(self, packet, hertz, seconds, tmst, now):
        """Take a request for a time, or for None at once, and return the answer."""
        if not self.band[0] <= hertz / 1e6 <= self.band[1]:
            return "TX_FREQ"
        recent = [sent for sent in self.sent[-40:] if sent.end > now]
        queued = [(s.start, s.end, "COLLISION_PACKET") for s in recent if s.start - DEQUEUE > now]
        if self.beacon_period:
            recent += (beacons := self.beacons(now - BEACON, now + 3 * self.beacon_period))
            coming = (one.start for one in beacons if one.start - DEQUEUE > now)
            queued += [(start, start + BEACON_RESERVED, "COLLISION_BEACON") for start in coming]
        # A time in the past wraps, and so looks far ahead.
        start = now + (self.delay if tmst is None else (tmst - self.tmst(now)) % 2**32 / 1e6)
        if not LEAST_LEAD <= start - now <= MOST_LEAD:
            return "TOO_LATE" if start - now < LEAST_LEAD else "TOO_EARLY"
        for first, last, error in sorted(queued):
            if first - QUEUE_GAP < start + seconds and start < last + QUEUE_GAP:
                if tmst is not None:
                    return error
                start = last + QUEUE_GAP
        is_sending = any(one.start <= start < one.end for one in recent)
        own = Sent(start, start + seconds, packet, tmst is not None, hertz)
        (self.dropped if is_sending else self.sent).append(own)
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
