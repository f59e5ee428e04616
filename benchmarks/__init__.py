"""Each comparison of docs/performance.md, side by side in one run. `make bench` runs them all."""
