"""Warnings for input that can be seen to have no matching."""

import functools

import jax
import numpy as np
import pytest

import jaxperm
from jaxperm import Matching, Sparse

pytestmark = pytest.mark.slow

SOFT = {"from_logits": True, "fraction": 0.8}


@pytest.mark.parametrize(
    "call",
    [
        lambda x: jaxperm.marginals(x, **SOFT),
        lambda x: jaxperm.solve(np.exp(x)[None]),
        lambda x: jaxperm.set_loss(-x, 1.0, unmatched_rows=1.0),
        lambda x: Matching(Sparse([0.0, 0.0], [0, 0], [0, 1], (2, 2))),
    ],
)
def test_a_line_without_a_pair_warns_and_names_the_masks(call):
    with pytest.warns(UserWarning, match=r"(row|column) [12].* forbidden.*row_mask and col_mask"):
        call(np.pad(np.zeros((2, 2)), (0, 1), constant_values=-np.inf))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_line_that_may_stay_out_does_not_warn():
    padded, mask = np.pad(np.zeros((2, 2)), (0, 1), constant_values=-np.inf), np.arange(3) < 2
    for options in (
        {"row_mask": mask, "col_mask": mask},
        {"unmatched_rows": 0, "unmatched_cols": 0},
        {"row_mask": mask},
    ):
        assert Matching(padded, **options).batch_shape == ()


@pytest.mark.parametrize(
    "options, cure",
    [
        ({"unmatched_rows": 0.5}, "6 columns must be matched, to only 4 rows.*unmatched_cols"),
        ({"unmatched_rows": 0.5, "unmatched_cols": np.inf}, "unmatched_cols"),
        ({"unmatched_rows": 0.5, "col_mask": np.arange(6) < [[4], [5]]}, r"index \[1\]: 5 columns"),
        ({"unmatched_rows": 0.5, "col_counts": [3, 2, 0, 0, 0, 0]}, "5 columns"),
        ({"unmatched_cols": 0.5, "col_mask": np.arange(6) < 3}, "4 rows must be matched.*unmatched_rows"),
    ],
)
def test_too_few_partners_warn_even_under_jit(options, cure):
    with pytest.warns(UserWarning, match=f"no matching exists.*{cure}"):
        jax.eval_shape(lambda costs: jaxperm.set_loss(costs, 1.0, **options), np.ones((4, 6)))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_traced_mask_warns_only_if_no_value_of_it_could_help():
    def loss(name, mask):
        return jaxperm.set_loss(np.ones((4, 6)), 1.0, unmatched_rows=0.5, **{name: mask})

    assert jax.eval_shape(functools.partial(loss, "col_mask"), np.ones(6, bool)).shape == ()
    with pytest.warns(UserWarning, match="unmatched_cols"):
        assert jax.jit(functools.partial(loss, "row_mask"))(np.ones(4, bool)) == np.inf


CROWDED = np.array([[1, np.inf, np.inf], [2, np.inf, np.inf], [np.inf, 3, 4]])


@pytest.mark.parametrize(
    "call",
    [
        jaxperm.optimal_assignment,
        lambda costs, **options: Matching(-costs, **options).mode(),
        lambda costs, **options: Matching(-costs, "exact", **options).sample(jax.random.key(0), (2,)),
    ],
)
@pytest.mark.parametrize(
    "options, cure", [({}, "both unmatched_rows and unmatched_cols"), ({"unmatched_rows": 0.0}, "unmatched_cols too")]
)
def test_an_assignment_without_a_matching_warns_though_no_line_is_empty(call, options, cure):
    with pytest.warns(UserWarning, match=rf"no matching exists, the first at index \[1\].*{cure}"):
        assert (call(np.stack([np.ones((3, 3)), CROWDED]), **options)[..., 1, :] == -1).all()


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_assignment_that_is_empty_by_choice_does_not_warn():
    assert (jaxperm.optimal_assignment(CROWDED, unmatched_rows=0.0, unmatched_cols=0.0) == -1).all()
    assert (jaxperm.optimal_assignment(np.ones((3, 3)), col_mask=np.zeros(3, bool)) == -1).all()
    assert (jaxperm.optimal_assignment(np.ones((3, 3)), row_mask=np.zeros(3, bool)) == -1).all()
