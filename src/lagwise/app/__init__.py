"""A run: the tables that a fitted model gives of a table, taken whole or in batches."""
