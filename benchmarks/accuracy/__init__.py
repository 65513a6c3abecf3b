"""How often the answers are right. Each command makes one table of docs/accuracy.md."""
