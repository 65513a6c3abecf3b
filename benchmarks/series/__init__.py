"""Simulated series, each with its right answer."""
