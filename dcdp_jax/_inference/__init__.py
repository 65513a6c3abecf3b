"""Uncertainty about a finished segmentation, as pure JAX."""
