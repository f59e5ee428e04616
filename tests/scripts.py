"""Holding a device to the scripts of conformance/behaviour.json."""

from tests.support import BEHAVIOUR

SCRIPTS = {f"{k}: {s['name']}": s for k in ("timing", "following", "doubt") for s in BEHAVIOUR[k]}


def events_of(script):
    return [step for step in script["steps"] if "time_ms" in step]


def assert_follows(script, uplinks, results):
    """`uplinks` are all that a device sent, as (time in ms, hex).

    `results` has a pair for each event: a frame's verdict or None, and the (seq, outcome) of each
    message that was settled since the event before.
    """
    wanted = [step for step in script["steps"] if "uplink" in step]
    assert [data for _, data in uplinks] == [step["uplink"] for step in wanted], script["name"]
    for (time, _), step in zip(uplinks, wanted, strict=True):
        assert step["from_ms"] <= time <= step["to_ms"], script["name"]
    assert results == [
        (step.get("verdict"), [(one["seq"], one["outcome"]) for one in step["settled"]])
        for step in events_of(script)
    ], script["name"]
