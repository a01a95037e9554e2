"""Rows of probabilities: checking them and dividing them by their sums."""

ROW_TOLERANCE = 1e-6
