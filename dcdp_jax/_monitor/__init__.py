"""What a `Monitor` keeps on the host, and its file."""
