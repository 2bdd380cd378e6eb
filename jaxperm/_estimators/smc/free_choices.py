"""Which choices each particle has left, and a random one of those.

A choice is a column, or staying unmatched. Without counts, sixteen choices share the bits of one integer, which makes
the filter 1.5 times as fast at n = 100 on the CPU. With counts, each has an integer for its free copies.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxperm._problem.arithmetic import matmul

_CHOICES_PER_WORD = 16
_MAX_TRIANGLE = 256  # up to this length, a product with a triangular matrix is a faster running sum than `cumsum`


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FreeChoices:
    words: Array  # (words, particles) int32
    per_word: int = dataclasses.field(metadata={"static": True})

    @property
    def size(self) -> int:
        """The number of choices, with those that only fill up the last word."""
        return len(self.words) * self.per_word

    def copies(self, dtype: DTypeLike) -> Array:
        """`(choices, particles)` how many copies of each choice are free."""
        places = jnp.arange(self.per_word, dtype=jnp.int32)[None, :, None]
        return self._copies_at(self.words[:, None], places).astype(dtype).reshape(self.size, -1)

    def of(self, particles: Array) -> "FreeChoices":
        return FreeChoices(self.words[:, particles], self.per_word)

    def without(self, choices: Array, is_taken: Array) -> "FreeChoices":
        """With one copy less of each particle's choice, where it `is_taken`. That copy must be free."""
        word, place = choices // self.per_word, choices % self.per_word
        is_own_word = jnp.arange(len(self.words), dtype=jnp.int32)[:, None] == word[None]
        one_copy = jnp.where(is_taken, 1 << place, 0)
        return FreeChoices(self.words - jnp.where(is_own_word, one_copy[None], 0), self.per_word)

    def choose(self, odds: Array, uniforms: Array) -> tuple[Array, Array]:
        """For each particle, a choice in proportion to its odds times its free copies; and the sum of those products.

        One row of the `(2, particles)` uniform numbers in (0, 1] picks a word, and the other a place in that word. The
        sum is 0 if the choice is impossible, which is so where the particle has no other.
        """
        odds = odds.reshape(-1, self.per_word)
        places = range(self.per_word)
        terms = [odds[:, k, None] * self._copies_at(self.words, k).astype(odds.dtype) for k in places]
        word, total = _invert_running_sum(functools.reduce(jnp.add, terms), uniforms[0])

        own_word = jnp.take_along_axis(self.words, word[None], 0, mode="promise_in_bounds")
        own_copies = self._copies_at(own_word, jnp.array(places, jnp.int32)[:, None])
        odds_of_own_word = matmul(odds.T, jax.nn.one_hot(word, len(odds), dtype=odds.dtype, axis=0))
        own_odds = odds_of_own_word * own_copies.astype(odds.dtype)
        place, _ = _invert_running_sum(own_odds, uniforms[1])

        is_possible = jnp.take_along_axis(own_odds, place[None], 0, mode="promise_in_bounds")[0] > 0
        return word * self.per_word + place, jnp.where(is_possible, total, 0)

    def _copies_at(self, words: Array, place: Array | int) -> Array:
        return words if self.per_word == 1 else (words >> place) & 1


def all_free(m: int, counts: Array | None) -> FreeChoices:
    """For one particle: m columns, and then staying unmatched."""
    if counts is not None:
        return FreeChoices(jnp.append(counts, jnp.int32(1))[:, None], 1)
    words = math.ceil((m + 1) / _CHOICES_PER_WORD)
    return FreeChoices(jnp.full((words, 1), 2**_CHOICES_PER_WORD - 1, jnp.int32), _CHOICES_PER_WORD)


def _invert_running_sum(odds: Array, uniform: Array) -> tuple[Array, Array]:
    """For odds `(choices, particles)`: where their running sum reaches this share of their total; and that total."""
    if len(odds) <= _MAX_TRIANGLE:
        running = matmul(jnp.asarray(np.tri(len(odds), dtype=odds.dtype)), odds)
    else:
        running = jnp.cumsum(odds, 0)
    total = running[-1]
    return (running[:-1] < (uniform * total)[None]).sum(0, dtype=jnp.int32), total
