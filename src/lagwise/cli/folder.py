"""The names of the files in a run's folder that other commands read."""

CONFIG_FILE = "config.yaml"
METRICS_FILE = "metrics.json"
MODEL_FILE = "model.lagwise"
