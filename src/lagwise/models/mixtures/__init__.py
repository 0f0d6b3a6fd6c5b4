"""Mixtures of regressions, with fixed shares or under a gate."""
