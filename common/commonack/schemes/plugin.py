"""A scheme from another package (docs/plugins.md).

Its author writes a `SchemePlugin`, and tests it with `check_scheme`. `PluggedScheme` puts it on the
wire.
"""

import hashlib
import math
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

from commonack.errors import DatagramError, Drop, blaming_plugin
from commonack.schemes.base import Ack, Item, Scheme, check_header, digest
from commonack.wire.frame import HEADER_BYTES, MAX_K, FrameHeader

PLUGIN_CODE = 7
# All plug-ins share one scheme number, so a payload starts with an identifier of this many bytes.
ID_BYTES = 4
_ID_BITS = 8 * ID_BYTES

# The values of B and K that `check_scheme` tries, and the payloads that it encodes at each pair.
_BITS = (8, 64, 256, 1000, 4096)
_LOADS = (1, 2, 7, 30, 200)
_HONEST_PAYLOADS = 20
_ITEM_BYTES = 16
# The items that measure one payload's rate, and that judge each step of the search for a worse one.
_TRIALS, _QUICK_TRIALS, _SEARCH_STEPS = 1500, 100, 40
# A sound scheme fails one measurement with at most this chance.
_FALSE_ALARM = 1e-9

# A decoded payload's test of whether it acknowledges an item.
_Test = Callable[[bytes], bool]


class SchemePlugin(ABC):
    """A way to acknowledge K items in a fixed number of bits (docs/plugins.md).

    An item is 16 bytes that look random, and differ in each round, so they need no hashing. The
    class is made with no arguments, and its methods must depend on their arguments alone.
    """

    @abstractmethod
    def encode(self, items: Sequence[bytes], bits: int) -> bytes:
        """A payload of `bits / 8` bytes that acknowledges these 1 to `fit(bits)` distinct items."""

    @abstractmethod
    def decode(self, payload: bytes, k: int) -> tuple[Callable[[bytes], bool], float]:
        """A test of whether an item is acknowledged, and the chance that a random item passes it.

        The payload may be any bytes, and that chance must never be too low, since repair rests on
        it. Raise ValueError for a payload that `encode` can't have made.
        """

    @abstractmethod
    def false_positive_rate(self, k: int, bits: int) -> float:
        """The mean of that chance over `encode`'s payloads. It must not fall as `k` grows."""

    def fit(self, bits: int) -> int:
        """The most items that `encode` takes, however many false positives there then are."""
        return bits


def identifier_of(name: str) -> bytes:
    """The bytes that stand for a plug-in's name on the wire."""
    return hashlib.sha256(b"commonack 1 scheme " + name.encode()).digest()[:ID_BYTES]


class PluggedScheme(Scheme):
    """A plug-in as one of commonack's schemes. It blames the plug-in by name for any fault."""

    code = PLUGIN_CODE
    least_bits = _ID_BITS + 8

    def __init__(self, name: str, plugin: SchemePlugin) -> None:
        self.name = name
        self.identifier = identifier_of(name)
        self._plugin = plugin

    def encode(self, items: Sequence[Item], bits: int, round: int) -> tuple[int, bytes]:
        size = (bits - _ID_BITS) // 8
        if not items:
            return 0, self.identifier + bytes(size)
        # Sorted, so that an item's place doesn't tell whose uplink it answers.
        digests = sorted(digest(item, round) for item in items)
        with blaming_plugin(self.name):
            payload = self._plugin.encode(digests, 8 * size)
            if not isinstance(payload, bytes | bytearray) or len(payload) != size:
                raise ValueError(f"encode must return {size} bytes, not {payload!r:.40}")
        return 0, self.identifier + payload

    def decode(self, header: FrameHeader, payload: bytes) -> Ack:
        check_header(header, max_k=self.fit(8 * len(payload), 0), variants=1)
        if not header.k:
            return _PluggedAck(self.name, header, payload, lambda item: False, 0)
        try:
            holds, rate = self._plugin.decode(payload[ID_BYTES:], header.k)
            return _PluggedAck(self.name, header, payload, holds, _probability(rate))
        except Exception as error:
            problem = f"the plug-in {self.name} refuses the payload: {error!r}"
            raise DatagramError(Drop.MALFORMED, problem, "payload", HEADER_BYTES) from error

    def false_positive_rate(self, k: int, bits: int) -> float:
        if not k:
            return 0.0
        if bits < self.least_bits:
            return 1.0
        with blaming_plugin(self.name):
            return _probability(self._plugin.false_positive_rate(k, bits - _ID_BITS))

    def fit(self, bits: int, id_bits: int) -> int:
        if bits < self.least_bits:
            return 0
        with blaming_plugin(self.name):
            return max(min(int(self._plugin.fit(bits - _ID_BITS)), MAX_K), 0)


class _PluggedAck(Ack):
    def __init__(
        self, name: str, header: FrameHeader, payload: bytes, holds: _Test, rate: float
    ) -> None:
        super().__init__(name, header, payload)
        self._holds, self._rate = holds, rate

    def __contains__(self, item: Item) -> bool:
        own = digest(item, self.round)
        with blaming_plugin(self.scheme):
            return bool(self._holds(own))

    @property
    def false_positive_rate(self) -> float:
        return self._rate


def _probability(value: float) -> float:
    if not 0 <= value <= 1:
        raise ValueError(f"a false-positive rate must be from 0 to 1, not {value!r}")
    return float(value)


def check_scheme(scheme: SchemePlugin | type[SchemePlugin], *, seed: int = 0) -> None:
    """Try a scheme at several K and B. Raises AssertionError with the case that it fails.

    It must acknowledge all that it encodes, and its formula must fit its payloads. Above all, no
    payload may have more false positives than `decode` states, even one from an attacker. Sampling
    finds such an excess only if the true rate is above about 1%, so a pass is evidence, not proof.
    """
    plugin = scheme() if isinstance(scheme, type) else scheme
    rng = random.Random(seed)
    sizes = [(k, bits) for bits in _BITS for k in _LOADS if k <= plugin.fit(bits)]
    _require(bool(sizes), f"it fits no item in any of {_BITS} bits")
    for k, bits in sizes:
        try:
            honest = _check_honest(plugin, k, bits, rng)
            for payload in _hostile(plugin, k, honest, rng):
                _check_payload(plugin, payload, k, rng)
        except Exception as error:
            problem = str(error) if isinstance(error, AssertionError) else f"it raised {error!r}"
            raise AssertionError(f"at K = {k} and {bits} bits, {problem}") from error


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise AssertionError(problem)


def _items(rng: random.Random, count: int) -> list[bytes]:
    return [rng.randbytes(_ITEM_BYTES) for _ in range(count)]


def _check_honest(plugin: SchemePlugin, k: int, bits: int, rng: random.Random) -> list[bytes]:
    """Check payloads of the scheme's own, and return them."""
    payloads, rates = [], []
    for _ in range(_HONEST_PAYLOADS):
        items = sorted(_items(rng, k))
        payload = bytes(plugin.encode(items, bits))
        payloads.append(payload)
        _require(len(payload) == bits // 8, f"encode gave {len(payload)} bytes")
        _require(plugin.encode(items, bits) == payload, "encode gave two payloads for one input")
        holds, rate = plugin.decode(payload, k)
        _require(all(map(holds, items)), "an item that was encoded is not acknowledged")
        rates.append(rate)
    formula = plugin.false_positive_rate(k, bits)
    _require(0 <= formula <= 1, f"the formula gives {formula}")
    if k < plugin.fit(bits):
        with_more = plugin.false_positive_rate(k + 1, bits)
        _require(with_more >= formula * (1 - 1e-9), "the formula falls as K grows")
    mean = sum(rates) / len(rates)
    # Payloads differ, so their mean may be off by six standard errors.
    spread = 6 * math.dist(rates, [mean] * len(rates)) / (len(rates) - 1)
    # `decode` may state more than the truth, so only a formula that is too high shows in the rates.
    most = 1.5 * mean + spread + 1e-6
    _require(formula <= most, f"the formula gives {formula:.3g}, but decode {mean:.3g}")
    tests = [plugin.decode(payload, k)[0] for payload in payloads]
    hits = sum(_hits(holds, rng, _QUICK_TRIALS) for holds in tests)
    trials = _QUICK_TRIALS * len(tests)
    if _exceeds(hits, trials, formula + spread):
        raise AssertionError(f"the formula gives {formula:.3g}, but {hits} of {trials} items pass")
    return payloads


def _hostile(
    plugin: SchemePlugin, k: int, honest: list[bytes], rng: random.Random
) -> Iterator[bytes]:
    """Payloads that a holder of the group key might send, to acknowledge as many as it can."""
    size = len(honest[0])
    merged = 0
    for payload in honest:
        merged |= int.from_bytes(payload)
    fixed = [bytes([byte]) * size for byte in (0x00, 0xFF, 0x55, 0x01, 0x80)]
    counting = bytes(n % 256 for n in range(size))
    overfull = plugin.encode(sorted(_items(rng, min(plugin.fit(8 * size), 8 * k))), 8 * size)
    candidates = [honest[0], *fixed, counting, merged.to_bytes(size), overfull, rng.randbytes(size)]
    yield from candidates
    yield _climb(plugin, k, candidates, rng)


def _climb(plugin: SchemePlugin, k: int, starts: list[bytes], rng: random.Random) -> bytes:
    """Search for a payload whose false positives exceed its stated rate by as much as possible."""
    items = _items(rng, _QUICK_TRIALS)

    def excess(payload: bytes) -> float:
        decoded = _decode(plugin, payload, k)
        return sum(map(decoded[0], items)) / len(items) - decoded[1] if decoded else -math.inf

    score, best = max((excess(payload), payload) for payload in starts)
    for _ in range(_SEARCH_STEPS):
        changed = bytearray(best)
        start = rng.randrange(len(best))
        end = min(start + 1 + rng.randrange(1 + len(best) // 4), len(best))
        changed[start:end] = rng.choice([b"\0", b"\xff", rng.randbytes(1)]) * (end - start)
        if (new := excess(bytes(changed))) >= score:
            score, best = new, bytes(changed)
    return best


def _decode(plugin: SchemePlugin, payload: bytes, k: int) -> tuple[_Test, float] | None:
    try:
        return plugin.decode(payload, k)
    except ValueError:
        return None


def _check_payload(plugin: SchemePlugin, payload: bytes, k: int, rng: random.Random) -> None:
    if decoded := _decode(plugin, payload, k):
        holds, rate = decoded
        shown = payload.hex() if len(payload) <= 32 else payload[:32].hex() + "..."
        _require(0 <= rate <= 1, f"decode states a rate of {rate} for the payload {shown}")
        hits = _hits(holds, rng, _TRIALS)
        if _exceeds(hits, _TRIALS, rate):
            raise AssertionError(
                f"decode states a false-positive rate of {rate:.3g} for the payload {shown}, but "
                f"{hits} of {_TRIALS} random items pass"
            )


def _hits(holds: _Test, rng: random.Random, trials: int) -> int:
    return sum(1 for item in _items(rng, trials) if holds(item))


def _exceeds(hits: int, trials: int, rate: float) -> bool:
    """Whether so many hits rule this rate out, by the Chernoff bound."""
    share = hits / trials
    if share <= rate or not rate:
        return share > rate
    rest = (1 - share) * math.log((1 - share) / (1 - rate)) if share < 1 else 0
    return trials * (share * math.log(share / rate) + rest) > -math.log(_FALSE_ALARM)
