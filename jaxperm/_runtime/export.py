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

    The order of the node's children and the field names of its static data are stored too, and must not change.
    """
    with _unless_taken:
        export.register_pytree_node_serialization(
            kind,
            serialized_name=name,
            serialize_auxdata=lambda static: json.dumps(static, default=dataclasses.asdict).encode(),
            deserialize_auxdata=lambda text: rebuild(json.loads(text)),
        )
