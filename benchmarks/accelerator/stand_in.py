"""A CPU that stands in for a GPU: it takes the accelerator's form of the search, and rounds worse.

A GPU divides by multiplying with an approximate inverse, so a / a need not be 1. Its roots,
exponentials and logarithms are approximate too. Here each such float32 result is off by up to one
unit in the last place. That shows which answers rest on rounding, and nothing about speed.
"""

import contextlib
import functools
import os
from unittest import mock

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

from dcdp_jax._calls import segment, stages
from dcdp_jax._input import loading, resident

_FUNCTIONS = {
    lax.sqrt_p: stablehlo.sqrt,
    lax.rsqrt_p: stablehlo.rsqrt,
    lax.exp_p: stablehlo.exponential,
    lax.log_p: stablehlo.log,
    lax.pow_p: stablehlo.power,
}


def _exactly(operation):
    """One of XLA's operations as a function that no rule of this module applies to."""
    primitive = Primitive(f"exact_{operation.__name__}")
    primitive.def_abstract_eval(lambda first, *_: first)
    mlir.register_lowering(primitive, lambda _, *operands: [operation(*operands)])
    return lambda first, *rest: primitive.bind(
        *jnp.broadcast_arrays(first, *(value.astype(first.dtype) for value in rest))
    )


def _nudged(values):
    """The same value always moves the same way. Powers of two, zeros and infinities stay."""
    if values.dtype != jnp.float32:
        return values
    bits = lax.bitcast_convert_type(values, jnp.uint32)
    mixed = bits * jnp.uint32(2654435761)
    moved = lax.bitcast_convert_type(bits + (mixed >> 31) - (mixed >> 30 & 1), jnp.float32)
    return jnp.where((bits << 9 != 0) & (values == values), moved, values)


def _roughly(operation):
    exact = _exactly(operation)
    return lambda *operands: _nudged(exact(*operands))


def _lower_as(primitive, function):
    rule = mlir.lower_fun(lambda *operands, **_: function(*operands), multiple_results=False)
    mlir.register_lowering(primitive, rule, platform="cpu")


@functools.cache
def round_like_a_gpu():
    """Make all that this process compiles from now on round roughly."""
    os.environ["DCDP_CACHE"] = "off"  # these programs are not the library's
    divide = _exactly(stablehlo.divide)

    def quotient(top, bottom):
        if top.dtype != jnp.float32:
            return divide(top, bottom)
        return top * _nudged(divide(jnp.ones_like(bottom), bottom))

    _lower_as(lax.div_p, quotient)
    for primitive, operation in _FUNCTIONS.items():
        _lower_as(primitive, _roughly(operation))


@contextlib.contextmanager
def accelerator_form():
    """A block in which a CPU plans its work as for a GPU or TPU."""
    with contextlib.ExitStack() as stack:
        for module in loading, resident, segment, stages:
            stack.enter_context(mock.patch.object(module, "on_accelerator", lambda data=None: True))
        yield
