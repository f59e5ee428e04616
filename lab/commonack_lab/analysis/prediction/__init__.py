"""Predicting a network's failure rate from its settings (docs/prediction.md)."""
