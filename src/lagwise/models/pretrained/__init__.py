"""Pretrained models of the Chronos family (Ansari and others, 2024 and 2025)."""
