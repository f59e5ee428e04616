"""Random LoRa cells for the hunt for wrong predictions. Each is the keywords of `simulate`."""

import math
import random

from commonack.lora.cell import parse_cell
from commonack.lora.downlink import Downlink
from commonack.lora.regions import REGIONS
from commonack.options.station import StationConfig

# About so many messages make a long run. More would show smaller errors, and take longer.
MESSAGES = 2500


def draw(seed, folder=None):
    """A cell needs no files, so `folder` stays empty."""
    rng = random.Random(f"cell {seed}")
    radius = rng.choice([6400, rng.randint(1500, 6400), rng.randint(1500, 7000)])
    radio = f"lora:radius_m={radius},channels={rng.choice([1, 3, 3, 8])}"
    if rng.random() < 0.15:
        radio += f",duty={rng.choice([0.1, 1])}"
    # These draws have a generator of their own, so that they leave the other cells as they are.
    tuning = random.Random(f"tuning {seed}")
    if tuning.random() < 0.5:
        radio += f",gateway_dbm={tuning.choice([14, 20, 27, 27])}"
        radio += f",fading_db={tuning.choice([0, 1.5, 3, 3, 6])}"
        radio += tuning.choice(["", ",margin_db=0", f",margin_db={tuning.uniform(0, 6):.1f}"])
    cell = parse_cell(radio, REGIONS["eu868"])
    ack_bits, barring = 8 * rng.randint(12, 45), rng.random() < 0.1
    frame_bytes = StationConfig(ack_bits=ack_bits).sizing(32).frame_bytes()
    frames = Downlink(cell.region, cell.frame_sf, frame_bytes, 1)
    shortest = max(frames.shortest_round_ms(barring=barring), 2500)
    round_ms = 100 * math.ceil(shortest * rng.choice([1, 1, _spread(rng, 1, 4)]) / 100)

    # New messages a round, which leave each from 5 to 60 bits of the frame.
    load = ack_bits / _spread(rng, 5, 60)
    count = rng.choice([1, 1, 2, 3])
    shares = [_spread(rng, 1, 6) for _ in range(count)]
    fleets = {
        f"f{n}": _fleet(rng, load * share / sum(shares), round_ms, radius, count)
        for n, share in enumerate(shares)
    }
    widest = math.floor(100 * (1 - 1000 * frames.delay / round_ms)) / 100
    for fleet in fleets.values():
        if fleet.get("send_window", 0) > widest:
            fleet["send_window"] = widest
    is_short = rng.random() < 0.2
    options = {
        "seed": seed,
        "scheme": rng.choice(["ribbon", "ribbon", "le", "bloom"]),
        "radio": radio,
        "ack_bits": ack_bits,
        "round_ms": round_ms,
        "barring": barring,
        "rounds": rng.randint(15, 60) if is_short else min(round(MESSAGES / load), 600),
    }
    return options | ({"fleets": fleets} if count > 1 else fleets["f0"])


def _spread(rng, low, high):
    """A number from low to high, whose logarithm is uniform."""
    return low * (high / low) ** rng.random()


def _fleet(rng, load, round_ms, radius, count):
    rounds_a_message = _spread(rng, 5, 150)
    options = {
        "devices": math.ceil(load * rounds_a_message),
        "period": round(rounds_a_message * round_ms / 1000, 1),
        "payload_bytes": rng.choice([4, 12, 23, 36]),
        "max_tx": rng.choice([1, 2, 3, 3, 5, 8]),
        "sleep": rng.random() < 0.6,
    }
    if rng.random() < 0.7:
        options["send_window"] = rng.choice([0.6, 0.75, 0.85, 0.85])
    for link in ("uplink", "downlink"):
        if rng.random() < 0.35:
            options[link] = f"erasure:{_spread(rng, 0.03, 0.5):.3f}"
    if rng.random() < (0.7 if count > 1 else 0.2):
        nearest, farthest = sorted(rng.randint(0, radius) for _ in range(2))
        options["distance_m"] = rng.choice([f"{nearest}-{farthest}", f"0-{farthest}", farthest])
    return options
