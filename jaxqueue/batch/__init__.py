"""Many scenarios in one run, here or on a Dask cluster, kept in a file from which the run can resume."""

from .frame import load_results
from .run import batch

__all__ = ["batch", "load_results"]
