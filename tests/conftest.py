import os

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory, worker_id):
    """One compilation cache for the run, shared by its workers and subprocesses, and never the user's own.

    To keep compiled programs from one run to the next, name a folder in JAX_COMPILATION_CACHE_DIR.
    """
    base = tmp_path_factory.getbasetemp()
    base = base if worker_id == "master" else base.parent
    jax.config.update("jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR", str(base / "jaxqueue")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    (base / "jaxqueue").mkdir(mode=0o700, exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(base))
        yield
