"""`python -m conformance.generator` writes behaviour.json and downlinks.json in conformance/."""
