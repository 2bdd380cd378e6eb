"""The true log-permanent to measure errors against."""

import jax
import numpy as np

import jaxperm
from benchmarks.common import float64

MAX_EXACT = 20
_SAMPLES = 2**16


def true_log_permanent(logits: np.ndarray, max_exact: int = MAX_EXACT) -> np.ndarray:
    """In float64: exact up to `max_exact`, and beyond that from 65,536 samples."""
    with float64():
        wide = logits.astype(np.float64)
        if logits.shape[-1] <= max_exact:
            return np.asarray(jaxperm.log_permanent_exact(wide, from_logits=True))
        result = jaxperm.log_permanent_sampled(jax.random.key(2**20), wide, _SAMPLES, from_logits=True)
    print(
        f"  truth at n = {logits.shape[-1]}: largest standard error {np.asarray(result.standard_error).max():.2g}",
        flush=True,
    )
    return np.asarray(result.log_permanent)
