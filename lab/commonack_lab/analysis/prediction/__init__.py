"""Predicting a network's failure rate from its settings (docs/results.md, "The prediction")."""
