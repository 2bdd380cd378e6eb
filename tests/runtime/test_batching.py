"""Tiles, vmap, compilation and memory."""

import functools
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxperm
from jaxperm._bp.converged import solver
from jaxperm._problem import layouts
from jaxperm._runtime import compilation
from tests import reference

pytestmark = pytest.mark.slow


def solve(logits):
    return jaxperm.solve(logits, from_logits=True)


def assert_same_solutions(got, expected):
    assert got.converged.all()
    assert_allclose(got.log_permanent, expected.log_permanent, 1e-6, 2e-4)
    assert np.mean(np.abs(got.marginals - expected.marginals).max((-2, -1)) < 1e-3) > 0.98  # ties are not unique


@pytest.mark.parametrize("n, count", [(5, 131), (23, 43), (37, 3)])
def test_a_stack_of_prime_size_agrees_with_single_calls(n, count, rng):
    logits = rng.permutation(reference.every_family(8, n))[:count]
    assert_same_solutions(solve(logits), jax.tree.map(lambda *parts: np.stack(parts), *map(solve, logits)))


def test_neighbours_change_no_bit(rng):
    logits, order = reference.every_family(8, 5)[:131], rng.permutation(131)
    for shuffled, plain in zip(solve(logits[order]), solve(logits), strict=True):
        assert_array_equal(shuffled, np.asarray(plain)[order])


def test_nested_vmap_is_the_stacked_call():
    logits = reference.every_family(6, 5).reshape(3, -1, 5, 5)
    mapped = jax.jit(jax.vmap(jax.vmap(solve), in_axes=1, out_axes=1))
    for got, expected in zip(mapped(logits), jax.jit(solve)(logits), strict=True):
        assert_array_equal(got, expected)
    assert "f32[5,5,64]" in mapped.lower(logits).compile().as_text()  # the tile of the tuned path


def test_vmap_over_an_option_alone(rng):
    weights, masks = rng.uniform(size=(4, 4)), np.tril(np.ones((4, 4), bool))
    values = jax.vmap(lambda mask: jaxperm.log_permanent(weights, row_mask=mask))(masks)
    assert_allclose(values, jaxperm.log_permanent(weights, row_mask=masks), atol=1e-6)
    assert_allclose(values[0], np.log(weights[0].sum()), atol=1e-5)


def test_vmap_and_grad_commute():
    weights = np.exp(reference.every_family(2, 5).clip(max=20))
    inside = jax.vmap(jax.grad(jaxperm.log_permanent))(weights)
    assert_allclose(inside, jax.grad(lambda w: jax.vmap(jaxperm.log_permanent)(w).sum())(weights))


def test_outside_jit_a_stage_compiles_once_it_is_needed_and_serves_other_functions_and_lengths(rng, caplog):
    def stages_compiled_by(*calls):
        caplog.clear()
        with jax.log_compiles():
            for call in calls:
                call(scale * rng.normal(size=(rng.integers(17, 64), 9, 9)))
        return re.findall(r"Compiling (?:jit\()?(run_fast_path|run_solver)", caplog.text)

    calls = [functools.partial(jaxperm.marginals, from_logits=True, method="bethe", tol=tol) for tol in (1e-3, 1e-4)]
    calls += [
        jax.grad(lambda x: jaxperm.log_permanent(x, from_logits=True).sum()),
        jax.grad(lambda x: jaxperm.set_loss(x, 1.0).sum()),
        lambda x: jaxperm.Matching(x).marginals(),
    ]
    scale = 0.3
    assert stages_compiled_by(*calls) == ["run_fast_path"]
    scale = 3
    assert stages_compiled_by(*calls) == ["run_solver"]
    assert stages_compiled_by(lambda x: calls[0](np.where(np.tri(9), x, -np.inf))) == ["run_solver"]  # with structure


@pytest.mark.parametrize("shape", [(10_000, 10_000), (1_000_000, 8, 8)])
def test_working_memory_is_at_most_six_inputs(shape):
    step = jax.jit(jax.value_and_grad(lambda w: jaxperm.log_permanent(w).sum()))
    memory = step.lower(jax.ShapeDtypeStruct(shape, np.float32)).compile().memory_analysis()
    assert memory.temp_size_in_bytes <= 6 * memory.argument_size_in_bytes


def test_huge_matrices_converge_in_strips_and_without_acceleration(patch):
    logits = reference.every_family(1, 34)[[0, 2, 3, 9, 14, 15]]
    expected = solve(logits)
    patch(solver, "_MAX_ACCELERATED_ENTRIES", 0)
    patch(layouts, "_CACHED_ENTRIES", 0)
    patch(layouts, "_STORED_ENTRIES", 0)
    assert_same_solutions(solve(logits), expected)
    assert solve(logits).iterations[0] == expected.iterations[0] < 8  # the fast path alone


def test_scans_of_changing_shape_share_one_program(rng, caplog):
    def scan(n, m):
        weights = rng.uniform(size=(n, 1)) * np.eye(n, m)
        beliefs = jaxperm.marginals(weights, unmatched_rows=0.5, unmatched_cols=2.0, method="bethe")
        assert_allclose(beliefs, weights / (1 + weights), atol=1e-5)

    scan(3, 3)
    with jax.log_compiles():
        for n in range(1, 22):
            scan(n, 3 * n // 2)
    assert not any(record.getMessage().startswith("Compiling") for record in caplog.records)


@pytest.mark.parametrize("kernels, files, traced", [(25, 10, [1, 2, 3, 1]), (2, 80, [1, 2, 3])], ids=["ours", "files"])
def test_programs_are_dropped_only_when_their_own_memory_maps_run_short(kernels, files, traced, monkeypatch, tmp_path):
    traces = []
    monkeypatch.setattr(compilation, "_programs", [])
    monkeypatch.setattr(compilation, "_foreign_kernels", 0)
    monkeypatch.setattr(compilation, "_MAPS", tmp_path / "maps")
    monkeypatch.setattr(compilation, "_MAX_MAPS", tmp_path / "limit")
    (tmp_path / "limit").write_text("100\n")
    kernel = "".join(f"7f00-7f01 {mode} 00000000 00:00 0 \n" for mode in ("r-xp", "r--p", "rw-p"))
    file = "7f00-7f01 r-xp 00000000 fe:00 12 /data\n"
    double = compilation.compiled(lambda x: traces.append(len(x)) or 2 * x)
    for size, is_full in [(1, False), (2, False), (1, False), (3, True), (1, False)]:
        (tmp_path / "maps").write_text(kernel * kernels + file * files if is_full else kernel)
        compilation._make_room.cache_clear()
        assert_array_equal(double(np.ones(size)), 2)
    assert traces == traced
