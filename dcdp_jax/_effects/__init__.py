"""The size of each change, with its standard error. Plain NumPy in float64, on demand."""
