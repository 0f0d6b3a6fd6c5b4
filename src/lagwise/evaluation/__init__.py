"""Scores, intervals, rolling validation and sensitivities."""
