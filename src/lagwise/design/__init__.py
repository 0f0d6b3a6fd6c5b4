"""Candidate inputs for each step, and the design matrix that holds them."""
