"""Other libraries' arrays, such as torch's and CuPy's, on the host or on a GPU."""

import contextlib
import sys
from typing import Any

import jax
import jax.dlpack
import numpy as np

from .._runtime.scope import on_host, with_x64

_GPUS = 2, 10  # DLPack's numbers for CUDA and ROCm
_REFUSALS = TypeError, ValueError, RuntimeError, BufferError


def is_tensor(data: Any) -> bool:
    """Whether this is another library's array in memory."""
    return hasattr(data, "__dlpack__") and not isinstance(data, np.ndarray | jax.Array)


def _after(tensor: Any, *methods: str) -> Any:
    """The result of calling in turn those of the methods that its library has."""
    for method in methods:
        tensor = getattr(tensor, method)() if hasattr(tensor, method) else tensor
    return tensor


def _on_its_gpu(tensor: Any) -> contextlib.AbstractContextManager[Any]:
    """torch exports only from its current GPU, and CuPy waits only for that one's stream."""
    if (torch := sys.modules.get("torch")) is not None and isinstance(tensor, torch.Tensor):
        return torch.cuda.device_of(tensor)
    device: Any = getattr(tensor, "device", None)
    return device if hasattr(device, "__enter__") else contextlib.nullcontext()


def _imported(tensor: Any) -> jax.Array:
    """A JAX array on the tensor's device, with all its bits even if float64 is off.

    Its own library copies it first. JAX cannot take a slice, needs an aligned start, and may still
    be reading when the caller next writes to the tensor.
    """
    with _on_its_gpu(tensor), with_x64(True):
        return jax.dlpack.from_dlpack(_after(tensor, "clone", "contiguous", "copy"))


@on_host
def from_tensor(tensor: Any, name: str) -> Any:
    """Its values as a JAX array if they are on a GPU that JAX can use, else as a NumPy array."""
    tensor = _after(tensor, "detach", "resolve_neg")
    with contextlib.suppress(AttributeError, *_REFUSALS):
        if tensor.__dlpack_device__()[0] in _GPUS:
            return _imported(tensor)
    with contextlib.suppress(*_REFUSALS):
        tensor = _after(tensor, "cpu", "get")
        if hasattr(tensor, "__array__"):
            return np.asarray(tensor)
    try:
        return np.asarray(_imported(tensor))  # torch gives NumPy no bfloat16
    except _REFUSALS as error:
        raise TypeError(
            f"{name} is a {type(tensor).__name__} that neither NumPy nor JAX can read ({error}). "
            "Pass a dense array of floats."
        ) from error
