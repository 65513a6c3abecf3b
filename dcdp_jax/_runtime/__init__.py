"""The process that a call runs in: its limits, its JAX settings, its progress and its warnings."""
