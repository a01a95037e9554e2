"""Optimal stopping and renewal in continuous age."""
