"""The two sides of every comparison."""

import contextlib

import jax

from ..common.harness import hardware
from . import stand_in
from .workers import Figure


def cpu():
    """A block that runs on the CPU."""
    return jax.default_device(jax.devices("cpu")[0])


@contextlib.contextmanager
def imitation():
    """A block that runs on the CPU as if on a GPU. The true CPU's programs must compile first."""
    stand_in.round_like_a_gpu()
    with cpu(), stand_in.accelerator_form():
        yield


def accelerator():
    """A block that runs on JAX's first accelerator."""
    return jax.default_device(jax.devices()[0])


def machine():
    """What there is to run on."""
    yield Figure("Hardware", hardware())
    yield Figure("Platform", jax.default_backend())
