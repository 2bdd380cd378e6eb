"""What later releases owe to earlier ones, and the order of the layers."""

import ast
import dataclasses
import importlib
import pickle
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxperm
from jaxperm._runtime import export
from tests import released

RELEASED = Path(released.__file__).parent
LAYERS = ["_runtime", "_problem", "_assignment", "_bp", "_estimators", "_solvers", "_api"]
RELEASES = pytest.mark.parametrize("release", ["717d6d3", "4458b14"])


@pytest.mark.parametrize(
    "case, options", [("square", {}), ("partial", {"unmatched_rows": -1.0, "unmatched_cols": 0.5})]
)
def test_messages_stored_by_release_461f42d_are_still_a_warm_start(case, options):
    """The file holds that release's own results on 170 hard matrices."""
    with np.load(RELEASED / "messages.npz") as stored:
        logits, messages, values = (stored[name] for name in ("logits", f"{case} messages", f"{case} values"))
    cold, warm = (jaxperm.solve(logits, from_logits=True, init=init, **options) for init in (None, messages))
    assert warm.converged.all() and 3 * warm.iterations.sum() < cold.iterations.sum()
    assert_allclose(warm.log_permanent, values, 1e-6, 5e-4)


@pytest.mark.parametrize("case", ["fractional", "sparse"])
def test_messages_stored_by_release_4a4b7a9_are_still_a_warm_start(case):
    with np.load(RELEASED / "messages.npz") as stored:
        logits, messages, values = (stored[name] for name in ("logits", f"{case} messages", f"{case} values"))
    if case == "sparse":
        logits = jaxperm.Sparse(logits.reshape(-1, 36), *np.divmod(np.arange(36), 6), (6, 6))
    warm = jaxperm.solve(logits, from_logits=True, fraction=0.8 if case == "fractional" else 1, init=messages)
    assert warm.converged.all() and np.median(warm.iterations) <= 2
    assert_allclose(warm.log_permanent, values, 1e-6, 5e-4)


def test_messages_with_counts_stored_by_release_717d6d3_are_still_a_warm_start():
    with np.load(RELEASED / "717d6d3_counts.npz") as stored:
        warm = jaxperm.solve(stored["logits"], from_logits=True, col_counts=[3, 2, 2], init=stored["messages"])
        assert warm.converged.all() and np.median(warm.iterations) <= 2
        assert_allclose(warm.log_permanent, stored["values"], 1e-6, 5e-4)


def assert_released_objects(got):
    assert jax.tree.structure(got) == jax.tree.structure(released.objects())
    jax.tree.map(assert_array_equal, got, released.objects())
    assert_allclose(got["sparse matching"].marginals()[2], 1, atol=1e-4)
    assert_allclose(got["exact matching"].log_partition(), np.log(4), atol=1e-5)


@pytest.mark.parametrize("release", ["717d6d3", "4458b14", "32c4994"])
def test_a_released_pickle_loads(release):
    stored = pickle.loads((RELEASED / f"{release}.pickle").read_bytes())
    assert_released_objects(stored["objects"])
    assert all(thing is getattr(jaxperm, name) for name, thing in stored["names"].items())


def test_a_new_pickle_names_no_private_module():
    stored = pickle.dumps(released.objects())
    assert b"jaxperm" in stored and b"jaxperm." not in stored
    assert_released_objects(pickle.loads(stored))


def test_a_released_pickle_loads_before_jaxperm_is_imported():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['objects']['sparse'].shape)"
    command = [sys.executable, "-c", code, RELEASED / "717d6d3.pickle"]
    assert subprocess.run(command, stdout=subprocess.PIPE, text=True).stdout == "(2, 3)\n"


@RELEASES
def test_a_program_that_a_release_exported_takes_todays_objects(release):
    try:
        identity = jax.export.deserialize(bytearray((RELEASED / f"{release}.export").read_bytes()))
    except ValueError as error:
        if "compatibility window" not in str(error):
            raise
        pytest.skip("this jax no longer reads an export of that age; the next two tests cover our part of it")
    if identity.nr_devices == 0:
        pytest.skip("this jax is older than the one that wrote the export, and cannot read its number of devices")
    assert_released_objects(identity.call(released.objects()))


@RELEASES
def test_an_export_holds_the_released_names_and_static_data(release):
    """Both are text within the serialised bytes. The static data are JSON, and include the fields of the tuples."""

    def texts(serialised):
        return set(re.findall(rb'jaxperm\.[A-Z]\w+|\{"\w+": [ -~]*?\}|\["\w+"[ -~]*?\]|\[+\d, \d\]+', serialised))

    stored = texts((RELEASED / f"{release}.export").read_bytes())
    todays = jax.export.export(jax.jit(lambda x: x))(released.objects()).serialize()
    assert b"jaxperm.Sparse" in stored
    for old in stored:  # static data may have gained a last field
        assert any(text == old or text.startswith(old[:-1] + b",") for text in texts(bytes(todays)))
    assert_released_objects(jax.export.deserialize(todays).call(released.objects()))


@RELEASES
def test_todays_objects_list_their_arrays_in_the_released_order(release):
    """An exported program takes its arguments in this order, and names each by its path."""
    stored = re.findall(rb"x(\['[\w ]+'\](?:\[\d\])?(?:\.[a-z_]+)*)", (RELEASED / f"{release}.export").read_bytes())
    objects = released.objects()
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(objects)]
    assert [re.sub(r"<flat index (\d)>", r"\1", path).encode() for path in paths] == stored
    sparse = objects["sparse"]
    jax.tree.map(assert_array_equal, jax.tree.leaves(sparse), [sparse.values, sparse.rows, sparse.cols])


def test_static_data_that_an_export_lacks_take_their_default(monkeypatch):
    @dataclasses.dataclass
    class Grown:
        array: jax.Array
        shape: tuple = dataclasses.field(metadata={"static": True})
        added: int = dataclasses.field(default=7, metadata={"static": True})

    registered = {}
    monkeypatch.setattr(jax.export, "register_pytree_node_serialization", lambda kind, **how: registered.update(how))
    export.register_dataclass("Grown", Grown)
    assert registered["deserialize_auxdata"](b"[[2, 3]]") == ((2, 3), 7)
    assert registered["deserialize_auxdata"](registered["serialize_auxdata"](((2, 3), 8))) == ((2, 3), 8)


def test_released_tuples_keep_their_fields():
    assert jaxperm.Solution._fields == ("log_permanent", "marginals", "converged", "iterations", "residual", "messages")
    assert jaxperm.Bounds._fields == ("lower", "upper")
    assert jaxperm.Corrected._fields == ("log_permanent", "reliable")
    assert jaxperm.Sampled._fields == ("log_permanent", "standard_error", "effective_samples")
    assert jaxperm.Estimate._fields == ("log_permanent", "standard_error", "marginals")
    assert jaxperm.LogMarginals._fields == ("pairs", "unmatched_rows", "unmatched_cols")
    assert jaxperm.TopK._fields == ("assignments", "scores")


def test_the_package_can_be_imported_anew(monkeypatch):
    for name in [name for name in sys.modules if name.split(".")[0] == "jaxperm"]:
        monkeypatch.delitem(sys.modules, name)
    assert importlib.import_module("jaxperm").Sparse is not jaxperm.Sparse


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_before_it(layer):
    files = (Path(jaxperm.__file__).parent / layer).rglob("*.py")
    nodes = [node for path in files for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]
    modules = [node.module.split(".") for node in nodes if isinstance(node, ast.ImportFrom)]
    assert nodes and {path[1] for path in modules if path[0] == "jaxperm"} <= set(LAYERS[: LAYERS.index(layer) + 1])


@pytest.mark.parametrize("folder", ["converged", "fixed", "shared"])
def test_an_engine_imports_only_itself_and_what_is_shared(folder):
    text = "".join(
        path.read_text(encoding="utf-8") for path in Path(jaxperm.__file__).parent.glob(f"_bp/{folder}/*.py")
    )
    assert set(re.findall(r"from jaxperm\._bp\.(\w+)", text)) == {folder, "shared"}
