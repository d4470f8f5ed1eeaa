"""Compiling for an A100 that is not there, and counting what the compiled program would launch.

It needs JAX's CUDA plugin (`pip install --no-deps jax-cuda13-plugin jax-cuda13-pjrt`, at jaxlib's version), the CUDA
toolkit, and JAX_PLATFORMS=cpu.
"""

import functools
import importlib.metadata
import math
import re
import shutil
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import topologies

_CARD = """
device_description_str: "NVIDIA A100-SXM4-40GB" platform_name: "CUDA"
runtime_version { major: 13 } dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  device_memory_size: 42298834944 memory_bandwidth: 1555200000000 l2_cache_size: 41943040
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}
"""
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all", "async-done"}
_COMPUTATION = re.compile(r"^(ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r" = (?:\(.*?\)|\S+) ([a-z][a-z-]*)\(")


def is_available():
    plugins = importlib.metadata.entry_points(group="jax_plugins")
    return any("cuda" in plugin.name for plugin in plugins) and shutil.which("nvcc") is not None


@functools.cache
def _sharding():
    topology = topologies.get_topology_desc("a100", "cuda", target_config=_CARD, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def compiled(function, *arguments, **static):
    """The text of the optimised program."""

    def shape(leaf):
        return jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf), sharding=_sharding())

    nvcc = Path(shutil.which("nvcc")).resolve()
    toolkit = next(root for root in (nvcc.parents[1], Path("/usr/local/cuda")) if (root / "nvvm").is_dir())
    lowered = jax.jit(functools.partial(function, **static)).lower(*jax.tree.map(shape, arguments))
    return lowered.compile({"xla_gpu_cuda_data_dir": str(toolkit)}).as_text()


class Cost(NamedTuple):
    launches: int = 0
    syncs: int = 0
    """Times that the host waits to read a predicate: of a conditional, or of a loop with no fixed length."""
    copied: int = 0
    """Elements that are only moved from one buffer to another."""

    def plus(self, other, times=1):
        return Cost(*(own + times * more for own, more in zip(self, other, strict=True)))


def cost_of_a_step(text, is_one_step=False):
    """One turn of each loop that has no fixed length, with all that is inside it. A conditional takes its worst branch.

    Those loops are the rollouts, so this leaves out only what is done once in a launch. If the program
    `is_one_step`, all of it counts.
    """
    found = _COMPUTATION.findall(text)
    lines = {name: body.splitlines() for _, name, body in found}

    def cost(name, is_in_loop):
        total = Cost()
        for line in lines[name]:
            operation = _OPERATION.search(line)[1]
            if operation == "while":
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                total = total.plus(
                    cost(_called(line, "body")[0], is_in_loop or not trips),
                    times=int(trips[1]) if trips and is_in_loop else 1,
                )
                if not trips:
                    total = total.plus(cost(_called(line, "condition")[0], True)).plus(Cost(syncs=1))
            elif operation in ("conditional", "call"):
                branches = _called(line, "branch_computations|true_computation|false_computation|to_apply")
                total = total.plus(max(cost(branch, is_in_loop) for branch in branches))
                total = total.plus(Cost(syncs=int(is_in_loop and operation == "conditional")))
            elif is_in_loop and operation not in _FREE:
                is_copy = re.search(r"%(copy|wrapped_copy|copy_fusion)[\w.]* = ", line)
                total = total.plus(Cost(launches=1, copied=_elements(line) if is_copy else 0))
        return total

    return cost(next(name for is_entry, name, _ in found if is_entry), is_one_step)


def _called(line, attributes):
    values = re.findall(rf"(?:{attributes})=(\{{[^}}]*\}}|%[\w.-]+)", line)
    return re.findall(r"%[\w.-]+", " ".join(values))


def _elements(line):
    shapes = re.findall(r"\[([\d,]*)\]", line[: _OPERATION.search(line).end()])
    return max(math.prod(map(int, filter(None, shape.split(",")))) for shape in shapes)
