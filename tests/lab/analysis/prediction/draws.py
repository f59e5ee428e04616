"""Random experiments for the hunt for wrong predictions. Each is the keywords of `simulate`."""

import math
import random

# About so many messages make a run. More would show smaller errors, and take longer.
MESSAGES = 5000


def draw(seed, folder):
    """`folder` takes the files of its channel models and its traffic."""
    rng = random.Random(f"hunt {seed}")
    folder = folder / str(seed)
    folder.mkdir()
    load = _spread(rng, 1, 80)
    rounds = min(max(round(MESSAGES / load), 40), 2500)
    options = {"seed": seed, "rounds": rounds, **_frames(rng, load)}
    if rng.random() < 0.2:
        model = "irsa" if rng.random() < 0.1 and load > 4 else "aloha"
        options["uplink"] = f"{model}:slots={math.ceil(load * _spread(rng, 2, 12))}"
    options["barring"] = rng.random() < 0.05
    count = rng.choice([1, 1, 2, 3])
    shares = [_spread(rng, 1, 8) for _ in range(count)]
    fleets = {
        f"f{n}": _fleet(rng, folder / f"f{n}", load * share / sum(shares), rounds, 10**6 * n)
        for n, share in enumerate(shares)
    }
    if count > 1:
        return options | {"fleets": fleets}
    [fleet] = fleets.values()
    if fleet["downlink"].startswith("rayleigh") and rng.random() < 0.3:
        options["decoded_gain_db"] = rng.randint(1, 5)
    if "traffic" in fleet:
        del options["rounds"]
    return fleet | options


def _spread(rng, low, high):
    """A number from low to high, whose logarithm is uniform."""
    return low * (high / low) ** rng.random()


def _frames(rng, load):
    scheme = rng.choice(["ribbon", "ribbon", "le", "bloom", "hash", "concat", "enum"])
    listed = scheme in ("concat", "enum")
    each = _spread(rng, 25, 80) if listed else _spread(rng, 4, 20)
    options = {"scheme": scheme, "ack_bits": 8 * math.ceil(max(each * load, 64) / 8)}
    if not listed and rng.random() < 0.1:
        options["hold_fp"] = round(_spread(rng, 0.001, 0.1), 4)
    if rng.random() < 0.15:
        options["mtu"] = 64
    if rng.random() < 0.3:
        options["airtime"] = "payload"
    return options


def _fleet(rng, stem, load, rounds, first_device):
    devices = math.ceil(load * _spread(rng, 1.5, 100))
    options = {
        "uplink": _link(rng, stem.with_suffix(".up.csv"), devices),
        "downlink": _link(rng, stem.with_suffix(".down.csv"), devices),
        "max_tx": rng.choice([1, 2, 2, 3, 3, 4, 5, 8]),
        "repair": rng.random() < 0.12,
        "backoff": rng.random() < 0.03,
    }
    kind = rng.choices(["arrivals", "senders", "period", "traffic"], [6, 2, 1, 1])[0]
    if kind == "traffic":
        path = stem.with_suffix(".csv")
        _write_traffic(rng, path, load, rounds, range(first_device, first_device + devices))
        return options | {"traffic": str(path)}
    if kind == "senders":
        devices = max(devices, math.ceil(2.1 * load))
    # Rounds take 100 ms.
    value = 0.1 * devices / load if kind == "period" else load
    return options | {"devices": devices, kind: round(value, 3)}


def _link(rng, path, devices):
    kind = rng.choices(
        ["none", "erasure", "rayleigh", "ge", "trace", "per-device"], [1, 4, 2, 2, 1, 1]
    )[0]
    match kind:
        case "erasure":
            return f"erasure:{_spread(rng, 0.03, 0.6):.3f}"
        case "rayleigh":
            spread, antennas = rng.choice([0, 0, 2]), rng.choice([1, 4, 64])
            return f"rayleigh:snr_db={rng.randint(-7, 4)},spread_db={spread},antennas={antennas}"
        case "ge":
            r = _spread(rng, 0.01, 0.7)
            losses = f"1-h={rng.choice([1, 1, 0.7])},1-k={rng.choice([0, 0, 0.1])}"
            return f"ge:p={r * _spread(rng, 0.05, 1):.4f},r={r:.4f},{losses}"
        case "trace":
            lost, stays, rows = False, rng.uniform(0.3, 0.95), []
            for _ in range(rng.randint(50, 2000)):
                lost = lost if rng.random() < stays else rng.random() < 0.3
                rows.append(int(lost))
            path.write_text("lost\n" + "".join(f"{row}\n" for row in rows))
        case "per-device":
            losses = [rng.choice([0, 0.1, 0.3, 0.7]) for _ in range(min(devices, 50))]
            rows = [f"{device},{loss}\n" for device, loss in enumerate(losses, 1)]
            path.write_text("device,loss\n" + "".join(rows))
        case _:
            return kind
    return f"{kind}:{path}"


def _write_traffic(rng, path, load, rounds, devices):
    """Messages at random times, a share of which come in ten bursts."""
    in_bursts = rng.choice([0, 0.05, 0.2])
    bursts = [rng.uniform(0, rounds) for _ in range(10)]
    times = [
        rng.choice(bursts) + rng.random() if rng.random() < in_bursts else rng.uniform(0, rounds)
        for _ in range(round(load * rounds))
    ]
    rows = [f"{time / 10:.4f},{rng.choice(devices) + 1},hi\n" for time in sorted(times)]
    path.write_text("time,device,payload\n" + "".join(rows))
