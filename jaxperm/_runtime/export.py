"""Names under which `jax.export` serialises our pytrees. Stored programs hold these names, so they never change."""

import contextlib
import dataclasses
import json
from collections.abc import Callable
from typing import Any

from jax import export

# JAX refuses a name that it has seen. A notebook that imports jaxperm anew should lose only the export.
_unless_taken = contextlib.suppress(ValueError)


def register_tuples(kinds: dict[str, type]) -> None:
    """Named tuples, each under its name."""
    for name, kind in kinds.items():
        with _unless_taken:
            export.register_namedtuple_serialization(kind, serialized_name=name)


def register_node(name: str, kind: type, rebuild: Callable[[Any], Any]) -> None:
    """A pytree class. Its static data is written as JSON, with a dataclass as a dictionary. `rebuild` takes it back.

    The order of the node's children and the field names of its static data are stored too, and must not change. The
    static data may gain a last field with a default.
    """
    with _unless_taken:
        export.register_pytree_node_serialization(
            kind,
            serialized_name=name,
            serialize_auxdata=lambda static: json.dumps(static, default=dataclasses.asdict).encode(),
            deserialize_auxdata=lambda text: rebuild(json.loads(text)),
        )


def register_dataclass(name: str, kind: type) -> None:
    """A class that `jax.tree_util.register_dataclass` flattens. Its static data is a tuple of its static fields."""
    defaults = [field.default for field in dataclasses.fields(kind) if field.metadata.get("static")]

    def rebuild(stored: list[Any]) -> tuple[Any, ...]:
        given = [tuple(value) if isinstance(value, list) else value for value in stored]
        return (*given, *defaults[len(given) :])

    register_node(name, kind, rebuild)
