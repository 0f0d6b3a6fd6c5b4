"""Reading a table as people, spreadsheets and loggers save it."""

from lagwise.data.reading.table import read_table

__all__ = ["read_table"]
