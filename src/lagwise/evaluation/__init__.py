"""Scores, rolling validation and sensitivities."""
