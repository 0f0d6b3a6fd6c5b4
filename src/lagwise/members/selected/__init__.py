"""The papers' method: select a few inputs for each step, and train a model on those."""
