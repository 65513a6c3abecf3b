"""Time and memory. Each command makes one table of docs/performance.md."""
