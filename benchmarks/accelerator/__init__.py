"""Checks and times on a GPU or TPU: `python -m benchmarks.accelerator`."""
