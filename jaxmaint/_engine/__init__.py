"""Bellman steps, evaluation, iteration and derivatives. Knows no model."""
