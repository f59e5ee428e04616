"""`python -m conformance.generator` writes conformance/behaviour.json."""
