"""The failure of a running network, from its settings (docs/results.md, "The prediction")."""
