"""Comparing today's summary with a release's."""

import pytest


def assert_same_summary(today, released):
    """Today's may have more keys and warnings, and an interval that allows for correlation."""
    released = dict(released)
    low, high = released.pop("failure_ci")
    assert today["failure_ci"][0] <= low * (1 + 1e-9)
    assert today["failure_ci"][1] >= high * (1 - 1e-9)
    assert set(today["warnings"]) >= set(released.pop("warnings"))
    predicted = released.pop("predicted_failure_rate")
    assert today["predicted_failure_rate"] == pytest.approx(predicted)
    if traffic := released.get("traffic"):
        today = today | {"traffic": {key: today["traffic"][key] for key in traffic}}
    assert {key: today[key] for key in released} == released
