"""Numerical building blocks that know nothing of change points."""
