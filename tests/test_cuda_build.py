"""The built CUDA library, as far as it can be tried with no device: XLA accepts it, and compiles calls to it."""

import ctypes
import os

import equinox as eqx
import jax
import pytest

from jaxqueue.cli.gpu_check import TWINS
from jaxqueue.engine import kernel

pytestmark = [
    pytest.mark.thorough,
    pytest.mark.skipif(os.environ.get("JAXQUEUE_CUDA") != "1", reason="set JAXQUEUE_CUDA=1, here and when installing"),
]


@pytest.fixture(scope="module")
def a100():
    import a100

    assert a100.is_available(), "JAX's CUDA plugin or nvcc is missing"
    # Starting JAX loads the plugin, which then checks each handler as it is registered.
    jax.devices()
    library = ctypes.CDLL(str(kernel._library_path("_cuda")))
    for name in (f"Jaxqueue{each}" for each in kernel._EVERYWHERE):
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), platform="CUDA")
    return a100


@pytest.mark.parametrize("twins", TWINS, ids=lambda twins: twins.name)
def test_each_kernel_is_one_call_and_the_host_never_waits(a100, twins):
    arrays, static = eqx.partition(twins.example(), eqx.is_array)
    text = a100.compiled(lambda arrays: twins.by(kernel.CUDA, *eqx.combine(arrays, static)), arrays)
    assert text.count(f'custom_call_target="{twins.name}"') == 1
    assert a100.cost_of_a_step(text, is_one_step=True).syncs == 0


def test_a_handler_that_is_not_registered_does_not_compile(a100):
    def call(numbers):
        return jax.ffi.ffi_call("JaxqueueNone", jax.ShapeDtypeStruct((1,), "float32"))(numbers)

    with pytest.raises(RuntimeError, match="JaxqueueNone"):
        a100.compiled(call, jax.numpy.ones(1))
