"""The model file: what it holds, its encoding, and how older ones are brought up to date."""
