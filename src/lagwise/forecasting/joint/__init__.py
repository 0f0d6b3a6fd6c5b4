"""Steps and series together: joint futures, their totals, and hierarchies."""
