"""Products keep their digits on an accelerator, whichever form the installed jax gets."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxperm._problem import arithmetic

TRACES_EVERY_PLATFORM = True
MATRIX = np.arange(12, dtype=np.float32).reshape(3, 4)


def products(matrix):
    return arithmetic.add_up(matrix, 0), arithmetic.add_up(matrix, 1), arithmetic.matmul(matrix, matrix[0])


@pytest.mark.parametrize("slows_the_cpu", [False, True])
def test_only_the_cpu_goes_without_a_precision(slows_the_cpu, monkeypatch):
    monkeypatch.setattr(arithmetic, "_PRECISION_SLOWS_THE_CPU", slows_the_cpu)
    program = jax.jit(lambda matrix: products(matrix))  # a function of its own, so that no cached trace serves
    for platform in ("cpu", "cuda", "tpu"):
        text = program.trace(MATRIX).lower(lowering_platforms=(platform,)).as_text()
        is_highest = ["HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert is_highest == 3 * [platform != "cpu" or not slows_the_cpu]
    for got, expected in zip(program(MATRIX), (MATRIX.sum(0), MATRIX.sum(1), MATRIX @ MATRIX[0]), strict=True):
        assert_allclose(got, expected)
