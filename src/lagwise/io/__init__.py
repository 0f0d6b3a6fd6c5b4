"""Bytes to a typed table, as people, spreadsheets and loggers save one, and back."""
