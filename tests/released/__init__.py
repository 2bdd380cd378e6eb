"""What released versions wrote. The files named for a commit hold `objects()` as that commit built them.

A pickle holds a dictionary, with those under "objects", and the public classes by their names under "names".
"""

import jax.numpy as jnp
import numpy as np

import jaxperm


def objects():
    matrix = jaxperm.Sparse(jnp.log(jnp.array([1.0, 3.0, 5.0])), jnp.array([0, 0, 1]), jnp.array([0, 1, 2]), (2, 3))
    lines = {"row_mask": [True, False], "unmatched_rows": 0.0, "unmatched_cols": 0.0, "col_counts": [2, 1]}
    names = "Bounds", "Corrected", "Estimate", "LogMarginals", "Sampled", "Solution", "TopK"
    return {
        "sparse": matrix,
        "sparse matching": jaxperm.Matching(matrix, fraction=0.8, tol=1e-5, max_iter=99),
        "exact matching": jaxperm.Matching(np.zeros((2, 2), np.float32), "exact", **lines),
        **{name: (kind := getattr(jaxperm, name))(*jnp.arange(len(kind._fields))) for name in names},
    }
