"""The arrays of torch and CuPy: imitated, and real where they are installed."""

import functools

import jax
import jax.dlpack
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CHANGES, MODELS, N, brisk_jit, changes, laid_out, listed, optional, series

import dcdp_jax as dcdp
from benchmarks.accelerator.stand_in import accelerator_form
from dcdp_jax._input import resident
from dcdp_jax._input.placing import placed
from dcdp_jax._input.reading import read

cupy, torch = optional("cupy"), optional("torch")
X = series("mean")[0]
MEANS = np.array([part.mean(axis=0) for part in np.split(X, CHANGES)])
OFFSET = 1.7e9  # seconds since 1970: float32 steps by 128 there
MEAN = dcdp.models.Mean()


class Tensor:
    """Behaves as torch's does when it needs a gradient, or has a dtype that NumPy lacks."""

    def __init__(self, values, tracked):
        self.values, self.tracked, self.shape = values, tracked, values.shape

    def detach(self):
        return Tensor(self.values, False)

    def __array__(self, dtype=None, copy=None):
        if self.tracked or self.values.dtype == jnp.bfloat16:
            raise RuntimeError("requires grad") if self.tracked else TypeError("BFloat16")
        return self.values

    def __dlpack__(self, **options):
        return self.values.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.values.__dlpack_device__()


class SparseTensor(Tensor):
    def __dlpack__(self, **options):
        raise BufferError("not strided")

    def detach(self):
        return self


def test_tensors_are_taken_through_the_array_protocols_and_copied():
    values = X.copy()
    result = dcdp.detect(Tensor(values, tracked=True))
    values[:] = 0
    np.testing.assert_allclose(result.params[0], X[:83].mean(0), atol=1e-5)
    assert changes(Tensor(jnp.asarray(X, jnp.bfloat16), tracked=True)) == CHANGES
    with pytest.raises(TypeError, match="neither NumPy nor JAX can read"):
        dcdp.detect(SparseTensor(np.zeros(N, jnp.bfloat16), tracked=False))


def test_a_tensor_on_the_host_is_searched_on_the_default_device():
    with jax.default_device(jax.devices("cpu")[0]):
        tensor = Tensor(jnp.asarray(X, jnp.bfloat16), tracked=False)
    with jax.default_device(device := jax.devices("cpu")[1]):
        assert laid_out(tensor).scope.device == device
        assert placed(read(tensor, None, MEAN), MEAN)[0].device == device


class OnCard:
    """Behaves as CuPy's array does. NumPy cannot read it, and JAX can take no view of it."""

    def __init__(self, values):
        self.values, self.shape = values, values.shape

    def copy(self):
        return OnCard(self.values.copy())

    def get(self):
        return self.values.copy()

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __dlpack__(self, **options):
        raise BufferError("There is no card.")

    def __dlpack_device__(self):
        return 2, 0


@pytest.fixture
def card(monkeypatch):
    """A CPU device on which JAX finds an `OnCard`. As in DLPack, float64 needs JAX's flag."""
    device = jax.devices("cpu")[2]

    def from_dlpack(array):
        assert array.values.base is None and array.values.flags.c_contiguous
        return jax.device_put(array.values, device)

    monkeypatch.setattr(jax.dlpack, "from_dlpack", from_dlpack)
    return device


FORMS = {  # the values, their offset, and how far they are from X
    "sliced": (np.repeat(np.float32(X), 2, axis=1)[:, ::2], 0, 1e-6),
    "transposed": (np.asfortranarray(X, np.float32), 0, 1e-6),
    "bfloat16": (X.astype(jnp.bfloat16), 0, 0.04),
    "float64": (X + OFFSET, OFFSET, 1e-5),
    "int32": (np.int32(X.round() + OFFSET), OFFSET, 0.5),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_array_on_a_card_stays_there_and_keeps_its_digits(form, card):
    values, offset, error = FORMS[form]
    loaded = laid_out(OnCard(values))
    assert loaded.rows.device == loaded.scope.device == card
    np.testing.assert_allclose(loaded.take(np.arange(N)) - offset, X, atol=error)
    rows, _, lost, _ = placed(read(OnCard(values), None, MEAN), MEAN)
    assert rows.device == card and (lost is None) == (not offset)
    np.testing.assert_allclose(np.diff(np.float64(rows).T), np.diff(X.T), atol=2 * error)


def test_a_large_float32_array_never_reaches_the_host(card, monkeypatch):
    monkeypatch.setattr(resident, "on_the_host", None)
    values = np.random.default_rng(0).standard_normal((50_000, 200), np.float32)[1:, ::2]
    with accelerator_form():
        loaded = laid_out(OnCard(values))
    assert loaded.rows.device == card
    np.testing.assert_array_equal(np.asarray(loaded.rows)[: len(values), :100], values)


def test_a_card_that_jax_cannot_use_leaves_the_search_to_its_default_device():
    assert changes(OnCard(X + OFFSET)) == CHANGES


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mean", "regression", "var"])
def test_segment_takes_out_a_large_offset_and_gives_it_back(name):
    data, y = series(name)
    far, y = data + 1e8, None if y is None else y + OFFSET
    result = dcdp.detect(far, y, model=MODELS[name])
    search = functools.partial(dcdp.segment, far, y, model=MODELS[name], max_changes=2)
    fit = brisk_jit(search, None)()
    assert listed(fit) == result.change_points.tolist() and fit.count == 2
    used = fit.params[:, : result.params.shape[1]]
    np.testing.assert_allclose(used, result.params, rtol=1e-4, atol=1e-4)
    if name != "mean":
        np.testing.assert_allclose(fit.intercepts, result.intercepts, rtol=1e-3)


def gpu():
    if jax.default_backend() != "gpu":
        pytest.skip("needs a GPU")
    return jax.devices()[0]


def real_forms(library):
    """Such arrays of a real library, with their offsets; and the device that must search them."""
    if library == "cupy":
        device, make = gpu(), cupy.asarray
    elif library == "torch":
        device, make = jax.devices()[0], torch.tensor
    else:
        device, make = gpu(), functools.partial(torch.tensor, device="cuda")
        if not torch.cuda.is_available():
            pytest.skip("needs torch for CUDA")
    longer = np.float32(np.vstack([X[:1], X]))
    forms = [
        (make(np.repeat(longer, 2, axis=1))[1:, ::2], 0),
        (make(longer)[1:], 0),  # it starts off any alignment
        (make(longer[1:].T.copy()).T, 0),
        (make(X + OFFSET), OFFSET),
    ]
    if library != "cupy":
        forms += [(make(X).bfloat16(), 0), (make(longer[1:]).requires_grad_() * 1, 0)]
    return forms, device


every_library = pytest.mark.parametrize("library", ["torch", "torch on a GPU", "cupy"])


@every_library
@pytest.mark.parametrize("trip_bytes", [2**24, 0], ids=["small", "as if large"])
def test_detect_takes_real_tensors(library, trip_bytes, monkeypatch):
    monkeypatch.setattr(resident, "_TRIP_BYTES", trip_bytes)
    forms, device = real_forms(library)
    for tensor, offset in forms:
        result = dcdp.detect(tensor)
        assert result.change_points.tolist() == CHANGES
        assert result._outcome.engine.noise.device == device
        np.testing.assert_allclose(result.params - offset, MEANS, atol=0.01)


@every_library
@pytest.mark.slow
def test_segment_takes_real_tensors(library):
    forms, device = real_forms(library)
    for tensor, offset in forms:
        fit = dcdp.segment(tensor, max_changes=2)
        assert listed(fit) == CHANGES and fit.params.device == device
        np.testing.assert_allclose(fit.params, MEANS + offset, rtol=1e-6, atol=0.01)
        residuals = X - MEANS[np.asarray(fit.segment_ids)]
        assert float(fit.cost) == pytest.approx(np.sum(residuals**2), rel=0.01)
