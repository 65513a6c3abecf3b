"""The grid, the cost table, the dynamic program and refinement, for any model."""
