"""The shell for people: input checks, exceptions, results and plots."""
