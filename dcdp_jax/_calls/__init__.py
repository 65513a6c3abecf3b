"""The public functions, and the compiling and launching of their programs."""
