"""Several devices, and several processes."""

import contextlib
import functools
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxperm
from tests import reference

pytestmark = pytest.mark.slow

COLLECTIVES = ("all-reduce", "all-gather", "all-to-all", "collective-permute", "reduce-scatter")
LOGITS = reference.every_family(20, 5)


def mesh_of(kind):
    return jax.make_mesh((4,), ("batch",), axis_types=(kind,))


def value_and_gradient(logits, function=jaxperm.log_permanent):
    values, pull_back = jax.vjp(lambda x: function(x, from_logits=True), logits)
    return values, pull_back(jax.numpy.ones_like(values))[0]


def assert_close(got, expected):
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        assert_allclose(np.asarray(a, float), np.asarray(b, float), 1e-5, 1e-3)


def sparse_value(values, **options):
    return jaxperm.log_permanent(jaxperm.Sparse(values, *np.divmod(np.arange(25), 5), (5, 5)), **options)


@functools.cache
def on_one_device(name):
    return FUNCTIONS[name](jax.numpy.asarray(LOGITS))


FUNCTIONS = {
    "bethe": value_and_gradient,
    "exact": lambda x: value_and_gradient(x, jaxperm.log_permanent_exact),
    "partial": lambda x: jaxperm.log_permanent_exact(x[:, :4], from_logits=True),
    "masked": lambda x: jaxperm.log_permanent(x, from_logits=True, row_mask=np.arange(5) < 4),
    "product": lambda x: jax.jvp(lambda x: value_and_gradient(x)[1], (x.clip(-2, 2) / 2,), (x.clip(-1, 1),))[1],
    "corrected": lambda x: jaxperm.log_permanent_corrected(x.clip(-2, 2) / 2, from_logits=True),
    "layer": jax.grad(lambda x: jaxperm.log_marginals(x.clip(-2, 2), from_logits=True, fraction=0.8).pairs[:, 0].sum()),
    "sparse": lambda x: value_and_gradient(x.reshape(-1, 25), sparse_value),
    "loss": lambda x: jaxperm.matching_loss(x, np.arange(5), method="bethe"),
    "few sweeps": lambda x: value_and_gradient(
        x[:, 1:].clip(-9, 9), functools.partial(jaxperm.log_permanent, num_sweeps=3)
    ),
    "soft": jax.grad(lambda x: (jaxperm.soft_assignment(x[:, 1:].clip(-3, 3), num_sweeps=5) ** 2).sum()),
    "hard": lambda x: jaxperm.set_loss(-x, 0, method="bethe"),
    "kernel": lambda x: jaxperm.log_kernel(x.clip(-1, 1), np.eye(5), subkernel=jax.numpy.dot),
    # Tied modes may differ, so their weights are compared.
    "mode": lambda x: x.sum((1, 2), where=jaxperm.Matching(x).mode()[..., None] == np.arange(5)[None, None]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_shard_map_needs_no_collective(name):
    mesh = mesh_of(AxisType.Auto)
    sharded = jax.jit(jax.shard_map(FUNCTIONS[name], mesh=mesh, in_specs=P("batch"), out_specs=P("batch")))
    logits = jax.device_put(LOGITS, NamedSharding(mesh, P("batch")))
    compiled = sharded.lower(logits).compile()
    assert not any(collective in compiled.as_text() for collective in COLLECTIVES)
    assert_close(compiled(logits), on_one_device(name))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize(
    "options, shape, spec",
    [
        ({"num_sweeps": 1}, (8204, 8, 8), P("batch")),
        ({"num_sweeps": 1, "unmatched_rows": 0.0}, (3, 100, 5, 4), P(None, "batch")),
        ({"method": "exact"}, (2, 3004, 6, 6), P(None, "batch")),
    ],
)
def test_a_layer_of_fixed_cost_keeps_a_sharded_batch_local(options, shape, spec, kind, rng):
    step = jax.jit(jax.grad(lambda x: (jaxperm.marginals(x, from_logits=True, **options) ** 2).sum()))
    logits, mesh = np.float32(rng.normal(size=shape)), mesh_of(kind)
    sharded = jax.device_put(logits, NamedSharding(mesh, spec))
    with jax.set_mesh(mesh) if kind == AxisType.Explicit else contextlib.nullcontext():
        compiled = step.lower(sharded).compile()
    assert not any(f" {collective}(" in compiled.as_text() for collective in COLLECTIVES)
    assert_close(np.asarray(compiled(sharded))[..., -3:, :, :], step(logits[..., -3:, :, :]))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("options, shape", [({"num_sweeps": 3}, (8204, 9, 8)), ({"method": "exact"}, (64, 4, 4))])
def test_a_loss_of_fixed_cost_keeps_a_sharded_batch_local(options, shape, kind, rng):
    def losses(x):
        assignment = np.where(np.arange(shape[1]) < shape[2], np.arange(shape[1]), -1)
        return jaxperm.set_loss(x, 0.5, **options) + jaxperm.matching_loss(x, assignment, **options)

    step = jax.jit(lambda x: (losses(x), jax.grad(lambda x: losses(x).sum())(x)))
    costs, mesh = np.float32(rng.random(shape)), mesh_of(kind)
    sharded = jax.device_put(costs, NamedSharding(mesh, P("batch")))
    with jax.set_mesh(mesh):
        compiled = step.lower(sharded).compile()
    assert not any(f" {collective}(" in compiled.as_text() for collective in COLLECTIVES)
    assert_close([np.asarray(x)[-3:] for x in compiled(sharded)], step(costs[-3:]))


def test_vmap_of_a_sparse_gradient_over_a_sharded_axis(rng):
    def entropy(x):
        return jaxperm.Matching(jaxperm.Sparse(x, *np.divmod(np.arange(16), 4), (4, 4)), fraction=0.8).entropy()

    step, values, mesh = jax.jit(jax.vmap(jax.grad(entropy))), rng.normal(size=(8, 16)), mesh_of(AxisType.Explicit)
    with jax.set_mesh(mesh):
        got = step(jax.device_put(values, NamedSharding(mesh, P("batch"))))
    assert_close(got, step(values))


def test_vmap_over_a_sharded_axis():
    def run(logits):
        product = jax.jvp(lambda x: value_and_gradient(x, jaxperm.log_permanent_exact)[1], (logits,), (logits,))[1]
        return product, FUNCTIONS["corrected"](logits)

    logits, mesh = LOGITS[:8, :3, :3], mesh_of(AxisType.Explicit)
    with jax.set_mesh(mesh):
        got = jax.jit(jax.vmap(run))(jax.device_put(logits, NamedSharding(mesh, P("batch"))))
    assert_close(got, jax.jit(run)(logits))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_explicit_sharding_needs_no_shard_map(name):
    mesh = mesh_of(AxisType.Explicit)
    with jax.set_mesh(mesh):
        got = jax.jit(FUNCTIONS[name])(jax.device_put(LOGITS, NamedSharding(mesh, P("batch"))))
    assert_close(got, on_one_device(name))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("spec", [P("batch"), P(None, "batch")], ids=["batch", "rows"])
def test_named_sharding_gives_the_right_result(kind, spec):
    logits = LOGITS[:, :4, :4]
    sharded = jax.device_put(logits, NamedSharding(mesh_of(kind), spec))
    assert_close(jaxperm.log_permanent(sharded, from_logits=True), jaxperm.log_permanent(logits, from_logits=True))
    assert_close(jax.jit(jax.vmap(value_and_gradient))(sharded), value_and_gradient(logits))


@pytest.mark.parametrize("spec", [P("batch"), P(None, "batch")], ids=["batch", "rows"])
@pytest.mark.parametrize("name", ["counts", "logs", "one pattern", "exact"])
def test_sharded_input_needs_no_jit(name, spec, rng):
    def listed(x):
        return jaxperm.Sparse(x[..., 0], [0, 0, 1, 1], [0, 1, 0, 1], (2, 2))

    layer = {
        "counts": lambda x: jaxperm.marginals(x, from_logits=True, fraction=0.8, col_counts=[2, 1, 1]),
        "logs": lambda x: jaxperm.log_marginals(x, from_logits=True, fraction=0.8).pairs,
        "one pattern": lambda x: jaxperm.matching_loss(listed(x), np.arange(2), fraction=0.8),
        "exact": lambda x: jaxperm.marginals(x, from_logits=True, method="exact"),
    }[name]
    step, logits = jax.value_and_grad(lambda x: (layer(x) ** 2).sum()), np.float32(rng.normal(size=(4, 4, 3)))
    sharded = jax.device_put(logits, NamedSharding(mesh_of(AxisType.Explicit), spec))
    assert_close(layer(sharded), layer(logits))
    with jax.set_mesh(sharded.sharding.mesh):  # which JAX needs for any gradient outside `jit`
        got = step(sharded)
    assert_close(got, step(logits))


def test_sampling_under_shard_map():
    def run(logits):
        key = jax.random.key(0)
        estimate, pull_back = jax.vjp(lambda x: jaxperm.log_permanent_sampled(key, x, 64, from_logits=True)[0], logits)
        (gradient,) = pull_back(jnp.ones_like(estimate))
        return estimate, gradient, *(jaxperm.Matching(logits, method).sample(key) for method in ("bethe", "exact"))

    sharded = jax.shard_map(run, mesh=mesh_of(AxisType.Auto), in_specs=P("batch"), out_specs=P("batch"))
    estimate, gradient, *draws = jax.jit(sharded)(np.zeros((8, 4, 4)))
    assert_allclose(estimate, np.log(24), atol=1e-5)
    assert_allclose(np.sum(gradient, 1), 1, atol=1e-5)
    assert (np.sort(draws) == np.arange(4)).all()


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_gram_over_a_mesh(kind, rng):
    sets = rng.random((30, 4, 2))
    mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))
    assert_allclose(jaxperm.gram(sets, mesh=mesh), jaxperm.gram(sets), rtol=1e-4)


WORKER = """
import sys
import jax, numpy as np
from jax.sharding import NamedSharding, PartitionSpec as P

address = f"127.0.0.1:{sys.argv[1]}"
jax.distributed.initialize(
    address, 2, int(sys.argv[2]), coordinator_bind_address=address, cluster_detection_method="deactivate"
)
import jaxperm

scales = np.arange(1, 9, dtype=np.float32)
weights = np.ones((8, 5, 5), np.float32) * scales[:, None, None]
mesh = jax.make_mesh((2,), ("batch",))
stack = jax.make_array_from_callback(weights.shape, NamedSharding(mesh, P("batch")), lambda index: weights[index])
local = jax.vmap(jax.value_and_grad(jaxperm.log_permanent))
step = jax.shard_map(local, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))
values, gradients = (x.addressable_shards[0] for x in jax.jit(step)(stack))
own = scales[values.index]
np.testing.assert_allclose(values.data, 5 * np.log(5 * own) + 20 * np.log(0.8), rtol=1e-5)
np.testing.assert_allclose(gradients.data[:, 0, 0], 0.2 / own, rtol=1e-5)
print("checked", own.astype(int).tolist())
"""


def test_two_processes_on_loopback(monkeypatch, quick_compiler):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    command = [sys.executable, "-c", WORKER, str(port)]
    workers = [subprocess.Popen([*command, rank], stdout=subprocess.PIPE, text=True) for rank in "01"]
    try:
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert "checked [1, 2, 3, 4]" in outputs[0] and "checked [5, 6, 7, 8]" in outputs[1]
