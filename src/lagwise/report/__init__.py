"""What a run found: in words, in figures and as an HTML page."""
