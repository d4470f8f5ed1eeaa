"""The choice between a kernel and its definition: the check at first use, and falling back."""

import dataclasses
import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
import test_network_reference as networks
from known_answers import LOSS, SINGLE, VARYING, WAITING
from truth import assert_agrees

import jaxqueue as jq
from jaxqueue.cli.gpu_check import TWINS
from jaxqueue.engine import kernel
from jaxqueue.engine.kernel import CUDA_ON_CPU, LEVELS, active_kernel
from jaxqueue.engine.quantiles import DRAW

pytestmark = pytest.mark.skipif(active_kernel() not in LEVELS, reason="the kernel is not in use")


@pytest.fixture
def threads(monkeypatch):
    monkeypatch.setenv(kernel.VARIABLE, CUDA_ON_CPU)
    yield
    kernel.given_up.clear()


@pytest.mark.thorough
@pytest.mark.parametrize("twins", TWINS, ids=lambda twins: twins.name)
def test_the_threads_agree_with_pure_jax_on_each_example(twins):
    assert twins.agreement(CUDA_ON_CPU) > 0.98


def misplaced(call, *arguments):
    """As if the threads past the first block had written to the wrong replications."""
    times = DRAW.native(call, *arguments)
    return times.at[:, 64:].set(times[:, :16])


def short_of_a_buffer(call, *arguments):
    return DRAW.native(lambda results, buffers, *rest: call(results, buffers[:-1], *rest), *arguments)


@pytest.mark.parametrize(
    ("native", "words"), [(misplaced, "disagrees with JAX on 20%"), (short_of_a_buffer, "differ in shape")]
)
def test_a_kernel_that_fails_its_check_gives_way_to_jax_with_one_warning(threads, caplog, native, words):
    arguments = DRAW.example()
    wanted = jax.jit(lambda: DRAW("jax", *arguments))()
    assert "JaxqueueDraw" in jax.jit(lambda: DRAW(CUDA_ON_CPU, *arguments)).lower().as_text()
    assert kernel.device_kernel() == CUDA_ON_CPU
    for twins in (dataclasses.replace(DRAW, native=native), DRAW):
        lowered = jax.jit(lambda twins=twins: twins(CUDA_ON_CPU, *arguments)).lower()
        assert "JaxqueueDraw" not in lowered.as_text()
        np.testing.assert_array_equal(lowered.compile()(), wanted)
    assert caplog.text.count("slower JAX path") == 1
    assert words in caplog.text
    assert kernel.device_kernel() == "jax"


def test_a_definition_is_traced_only_for_a_device_that_runs_it():
    traced = []
    twins = dataclasses.replace(DRAW, defined=lambda *arguments: traced.append(1) or DRAW.defined(*arguments))
    program = jax.jit(lambda: twins(active_kernel(), *DRAW.example())).trace()
    assert "JaxqueueDraw" in program.lower().as_text()
    assert not traced
    assert "JaxqueueDraw" not in program.lower(lowering_platforms=("tpu",)).as_text()
    assert traced


FROM_ANOTHER_AGE = """
#include "xla/ffi/api/c_api.h"
extern "C" int JaxqueueBestLevel() { return 0; }
#define HANDLER(name) extern "C" XLA_FFI_Error* Jaxqueue##name(XLA_FFI_CallFrame* frame) { \\
  auto* extension = reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start); \\
  extension->metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, 0, 99}; \\
  return nullptr; }
"""


@pytest.mark.thorough
@pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")
def test_a_kernel_of_another_ffi_version_falls_back_and_leaves_jax_working(tmp_path):
    source, library = tmp_path / "other.cc", tmp_path / "other.so"
    source.write_text(FROM_ANOTHER_AGE + " ".join(f"HANDLER({name})" for name in kernel._EVERYWHERE + kernel._CPU_ONLY))
    subprocess.run(["c++", "-shared", "-fPIC", f"-I{jax.ffi.include_dir()}", source, "-o", library], check=True)
    # The kernel is asked for before any backend has started, as an estimate does.
    code = (
        "import jaxqueue as jq; from jaxqueue.engine import kernel;"
        f"kernel._library_path = lambda name: {str(library)!r};"
        "print(kernel.active_kernel(), jq.replay([0, 1], [2, 2], 1).wait.tolist())"
    )
    environment = os.environ | {kernel.VARIABLE: "auto"}
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=environment)
    assert ran.stdout.strip() == "jax [0.0, 1.0]", ran.stderr
    assert ran.stderr.count("was refused by JAX") == 1


COMMON_IN_NETWORKS = [case for case in networks.CASES if case.metric not in networks.RARE]
LONG = ("144-WaitAbove", "ResponseQuantile", "Gamma-Exponential-10-WaitAbove")
"""One thread at a time, these take half of the time of all the cases."""


def marked(case):
    is_long = any(words in str(case) for words in LONG)
    return pytest.param(case, id=str(case), marks=pytest.mark.slow if is_long else pytest.mark.thorough)


@pytest.mark.parametrize("case", [marked(case) for case in (*LOSS, *VARYING, *WAITING, *SINGLE, *COMMON_IN_NETWORKS)])
def test_the_threads_give_the_reference_values(threads, case):
    result = jq.estimate(case.model, case.metric, method="simulation", rtol=0.05, max_seconds=600)
    assert_agrees(result, case.log_value)
    assert not kernel.given_up
