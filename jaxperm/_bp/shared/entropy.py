"""The entropy of beliefs B, with s the beliefs in staying unmatched and c the fraction:

    H = −Σ B log B + c Σ (1 − B) log(1 − B) − ½ (1 + c) Σ s log s

The value is the maximum over B of H plus the expected logit (Vontobel, arXiv:1107.4196). Here the batch comes first.
"""

import jax.numpy as jnp
from jax import Array

from jaxperm._problem.problem import COLS, Edges, Problem, log_or_zero
from jaxperm._runtime.compilation import compiled
from jaxperm._runtime.custom_jvp import dense_tangent, is_constant


@compiled
def bethe_entropy(problem: Problem, beliefs: Edges) -> Array:
    fraction = 1 if problem.fraction is None else problem.fraction
    at_fraction_0 = _unmatched_entropy(problem, beliefs) / 2 - _sum_pairs(
        problem, beliefs.pairs * log_or_zero(beliefs.pairs)
    )
    return at_fraction_0 + fraction * derivative_in_fraction(problem, beliefs)


def derivative_in_fraction(problem: Problem, beliefs: Edges) -> Array:
    """Of the entropy, and so of the value."""
    return _sum_pairs(problem, complement_entropies(beliefs.pairs)) + _unmatched_entropy(problem, beliefs) / 2


def complement_entropies(pairs: Array) -> Array:
    """(1 − B) log(1 − B) for each pair."""
    return (1 - pairs) * jnp.where(pairs < 0.5, jnp.log1p(-jnp.minimum(pairs, 0.5)), log_or_zero(1 - pairs))


def change_of_value(problem: Problem, beliefs: Edges, tangent: Problem, scale: Array | float = 1) -> Array:
    """By the envelope theorem, for a tangent of the logits and of the fraction. The second part is times `scale`."""
    change = problem.dot(beliefs, dense_tangent(tangent.edges, beliefs))
    if tangent.fraction is None or is_constant(tangent.fraction):
        return change
    return change + scale * derivative_in_fraction(problem, beliefs) * tangent.fraction


def _sum_pairs(problem: Problem, terms: Array) -> Array:
    return problem.total(problem.all_copies(Edges(terms)).pairs)


def _unmatched_entropy(problem: Problem, beliefs: Edges) -> Array | float:
    """−Σ s log s."""
    if not beliefs.has_slack:
        return 0.0
    log_rows = log_or_zero(beliefs.rows)
    log_cols = log_or_zero(beliefs.cols)
    if problem.counts is not None:  # a count would multiply the rounding of an s near 1
        matched = jnp.minimum(problem.line_sums(beliefs.pairs, COLS), 0.5)
        log_cols = problem.counts * jnp.where(beliefs.cols > 0.5, jnp.log1p(-matched), log_cols)
    return -problem.total((beliefs.rows * log_rows, beliefs.cols * log_cols))
