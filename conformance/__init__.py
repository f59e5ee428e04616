"""The conformance vectors, and the generator of behaviour.json and downlinks.json."""
