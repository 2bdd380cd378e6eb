"""Arrays as people bring them: conversion, and the checks that concrete values allow."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxperm._problem.problem import safe_log
from jaxperm._runtime.compilation import is_eager
from jaxperm._runtime.loops import all_of
from jaxperm._runtime.platforms import is_cheap_on_host
from jaxperm._runtime.trees import Tree, map_arrays

AnyArray: TypeAlias = Array | np.ndarray


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_readable(*trees: object) -> bool:
    """Whether this process can look at the values: they are not traced, and no other host holds a part."""
    return not is_traced(trees) and all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(trees))


def without_derivatives(tree: Tree) -> Tree:
    """Under `grad` or `jvp` alone the values are known, and this makes them readable. Under `jit` it does nothing."""
    if not (is_traced(tree) and is_eager()):
        return tree

    def value_of(x: Array) -> AnyArray:
        value = lax.stop_gradient(x)  # a plain number, if the derivative was taken at one
        return value if isinstance(value, Array) else np.asarray(value)

    return map_arrays(lambda x: value_of(x) if is_traced(x) else x, tree)


def is_known_false(flags: Array) -> bool:
    """Whether the host can see that no flag is set, in a stack or under a plain `vmap`. It can then skip a stage."""
    if is_traced(flags) and is_eager():
        flags = ~all_of(~flags)
    return is_readable(flags) and not np.asarray(flags).any()


def as_array(name: str, value: object) -> AnyArray:
    """A real or boolean array. Host data stays on the host, at its own precision."""
    value = _unwrapped(value)
    if isinstance(value, Array):
        array: AnyArray = value
    elif isinstance(value, list | tuple) and is_traced(value):
        array = jnp.asarray(value)
    elif isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise TypeError(f"{name} is a masked array, whose mask would be lost: call .filled() on it first")
    else:
        array = _on_host(name, value.toarray() if hasattr(value, "toarray") else value)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must be real, got {array.dtype}: jaxperm has no complex permanent")
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must hold numbers, got dtype {array.dtype}")
    return array


def _unwrapped(value: object) -> object:
    """With arrays in place of objects that have `__jax_array__`, such as Flax's parameters."""
    if isinstance(value, list | tuple) and value and not np.isscalar(value[0]):
        return [_unwrapped(part) for part in value]
    if hasattr(value, "__jax_array__") and not isinstance(value, Array):
        return value.__jax_array__()
    return value


def _on_host(name: str, value: object) -> np.ndarray:
    if value is None:
        raise TypeError(f"{name} must be an array of numbers, got None")
    try:
        array = np.asarray(value)
        # Data frames of mixed types and integers beyond 64 bits arrive as objects.
        return array.astype(np.float64) if array.dtype in (object, np.longdouble) else array
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of numbers; pad and mask ragged input ({error})"
        ) from None


def as_mask(name: str, value: object, length: int) -> AnyArray | None:
    if value is None:
        return None
    mask = as_array(name, value)
    if mask.dtype != bool and mask.size:
        raise TypeError(f"{name} must be boolean, got {mask.dtype}")
    if mask.shape[-1:] != (length,):
        raise ValueError(f"{name} must have shape (..., {length}), got {mask.shape}")
    return mask.astype(bool)


def as_key(key: Array) -> Array:
    """One typed random key, from a key of either style."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == np.uint32 and key.ndim == 1:
        typed_key: Array = jax.random.wrap_key_data(key)
        return typed_key
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        raise TypeError(
            "key must be one random key, such as jax.random.key(0); it comes first, and serves a whole batch"
        )
    return key


def as_count(name: str, value: object, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, and static under jit; got {value!r}")
    if not least <= value <= most:
        raise ValueError(f"{name} must be between {least} and {most:,}, got {value}")
    return int(value)


def working_dtype(*arrays: AnyArray) -> np.dtype:
    """float32 or float64. Half precision is widened, and integers take JAX's default float."""
    sizes = [array.dtype.itemsize for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
    widest = np.float64 if max(sizes, default=8) >= 8 else np.float32
    return np.dtype(jax.dtypes.canonicalize_dtype(widest))


def narrow(array: AnyArray, dtype: np.dtype) -> AnyArray:
    """`astype`, without NumPy's warnings about values beyond the range."""
    with np.errstate(over="ignore", under="ignore"):
        return array if array.dtype == dtype else array.astype(dtype)


def log(weights: AnyArray) -> AnyArray:
    """The logarithm in float32 at least, and in float64 on the host."""
    if isinstance(weights, np.ndarray):
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(weights.astype(np.float64))
    return safe_log(weights.astype(working_dtype(weights)))


def exceeds_int32(index: AnyArray) -> bool:
    least, greatest = extremes(index)
    return least < -(2**31) or greatest >= 2**31


def as_int32(index: AnyArray) -> AnyArray:
    """Narrowing must not wrap an index into range."""
    if index.dtype == np.int32:
        return index
    if not jnp.issubdtype(index.dtype, jnp.integer):  # an empty list
        return index.astype(np.int32)
    limits = np.iinfo(index.dtype)
    least = max(limits.min, -(2**31))
    greatest = min(limits.max, 2**31 - 1)
    return index.clip(least, greatest).astype(np.int32)


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    if len(shape) > len(target):
        return False
    trailing = target[len(target) - len(shape) :]
    return all(size in (1, wanted) for size, wanted in zip(shape, trailing, strict=True))


def broadcast_to(array: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    """Host data stays on the host, where a new shape compiles nothing."""
    if array.shape == shape:
        return array
    is_on_host = isinstance(array, np.ndarray) and not any(map(jax.export.is_symbolic_dim, shape))
    return np.broadcast_to(array, shape) if is_on_host else jnp.broadcast_to(array, shape)


def broadcast_batches(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"the batch shapes do not broadcast together: {listed}") from None


def numpy_if_cheap(array: AnyArray) -> AnyArray:
    """A readable array as NumPy's, where a new shape compiles nothing. A large one stays on its accelerator."""
    return np.asarray(array) if is_cheap_on_host(array) else array


def extremes(array: AnyArray) -> tuple[float, float]:
    """The least and greatest entry of a readable array, NaN if it holds one."""
    if not array.size:
        return np.inf, -np.inf
    array = numpy_if_cheap(array)
    with jax.ensure_compile_time_eval(), np.errstate(invalid="ignore"):
        return float(array.min()), float(array.max())


def _reject(name: str, array: AnyArray, wrong: np.ndarray, reason: Callable[[float], str]) -> None:
    """Raise a ValueError that names the first entry marked in `wrong`, if there is one."""
    if not wrong.any():
        return
    # `wrong` may have been broadcast against masks, and the message indexes the array as it was given.
    broadcast_index = np.unravel_index(wrong.argmax(), wrong.shape)[wrong.ndim - array.ndim :]
    index = [int(i) if size > 1 else 0 for i, size in zip(broadcast_index, array.shape, strict=True)]
    value = np.asarray(array)[tuple(index)]
    raise ValueError(f"{name}{index or ''} is {value!s}: {reason(value)}")


def check_entries(
    name: str, array: AnyArray, masks: Sequence[AnyArray], lowest: float, highest: float, reason: Callable[[float], str]
) -> None:
    """Hold the entries that all `masks` keep within a closed range, unless they or the masks are traced."""
    array = without_derivatives(array)
    if not is_readable(array, masks):
        return
    least, greatest = extremes(array)
    if least >= lowest and greatest <= highest:
        return
    values = np.asarray(array, np.float64)
    is_wrong = ~((values >= lowest) & (values <= highest))
    for mask in masks:
        is_wrong = np.logical_and(is_wrong, np.asarray(mask))
    _reject(name, array, is_wrong, reason)


def check_range(name: str, value: AnyArray, accepts: Callable[[np.ndarray], np.ndarray], rule: str) -> None:
    """Hold an option to its rule, unless it is traced."""
    value = without_derivatives(value)
    if is_readable(value):
        _reject(name, value, ~accepts(np.asarray(value)), lambda _: f"it must be {rule}")


def as_positive(name: str, value: object, dtype: np.dtype) -> AnyArray:
    array = narrow(as_array(name, value), dtype)
    check_range(name, array, lambda x: (x > 0) & (x < np.inf), "positive and finite")
    return array


def as_option(name: str, value: object, shape: tuple[int, ...]) -> AnyArray:
    """An array that broadcasts to `shape`, left at its own shape."""
    array = as_array(name, value)
    if not broadcasts_to(array.shape, shape):
        raise ValueError(f"{name} must broadcast to {shape}, got shape {array.shape}")
    return array
