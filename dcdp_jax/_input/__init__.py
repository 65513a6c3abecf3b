"""Frames, arrays, files and arguments, turned into checked rows and options."""
