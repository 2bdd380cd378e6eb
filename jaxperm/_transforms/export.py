"""Names under which `jax.export` serialises our pytrees. Stored programs hold these names, so they never change."""

import contextlib
import dataclasses
import json
from collections.abc import Callable
from typing import Any

from jax import export

# JAX refuses a name that it has seen. A notebook that imports jaxperm anew should lose only the export.
_unless_taken = contextlib.suppress(ValueError)


def register_tuples(*kinds: type) -> None:
    for kind in kinds:
        with _unless_taken:
            export.register_namedtuple_serialization(kind, serialized_name=f"jaxperm.{kind.__name__}")


def register_node(kind: type, rebuild: Callable[[Any], Any]) -> None:
    """The node's static data is written as JSON, with a dataclass as a dictionary. `rebuild` takes it back."""
    with _unless_taken:
        export.register_pytree_node_serialization(
            kind,
            serialized_name=f"jaxperm.{kind.__name__}",
            serialize_auxdata=lambda static: json.dumps(static, default=dataclasses.asdict).encode(),
            deserialize_auxdata=lambda text: rebuild(json.loads(text)),
        )
