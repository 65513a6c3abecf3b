"""Kinds of series that change point libraries get wrong, each with its right answer.

A kind is a function of a random generator. Every draw has its own length, width and places.
"""

from . import effects, guards, noise, search, signals
from .case import KINDS, autoregressive
from .search import steps

__all__ = ["KINDS", "autoregressive", "effects", "guards", "noise", "search", "signals", "steps"]
