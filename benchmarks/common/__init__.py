"""What all benchmarks share: timing, tables, real data and the peers."""
