"""Size, accuracy and steadiness in one run: `python -m benchmarks.scoreboard`."""
