"""The forecaster, its model file, and a run over a table that is whole or in batches."""
