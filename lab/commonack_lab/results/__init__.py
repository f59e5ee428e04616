"""From the logs of a run to its summary and its HTML report."""
