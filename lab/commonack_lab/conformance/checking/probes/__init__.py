"""The probes. Each tries one rule, and returns why it passed or raises RuleError or SkipError."""
