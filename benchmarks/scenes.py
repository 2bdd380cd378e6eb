"""Seeded stacks of logits from matching tasks, with their weights for staying unmatched."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial import cKDTree

import jaxperm
from benchmarks import families


class Scene(NamedTuple):
    logits: np.ndarray  # (count, n, m)
    unmatched: dict[str, float]  # the keyword arguments, as logits


def _cosines(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    first, second = (x / np.sqrt((x**2).sum(-1, keepdims=True)) for x in (first, second))
    return np.einsum("bid,bjd->bij", first, second, optimize=True)


def trained(rng: Generator, count: int, n: int) -> Scene:
    """Two views of n items, embedded by a network that has nearly learnt them, at a temperature of 0.07."""
    items, *noise = rng.normal(size=(3, count, n, 24))
    return Scene(_cosines(items + 0.75 * noise[0], items + 0.75 * noise[1]) / 0.07, {})


def detection(rng: Generator, count: int, n: int) -> Scene:
    """A detector's n boxes against a quarter as many objects: an L1 cost and a class cost, at a temperature of 0.1."""
    objects, boxes = rng.random((count, n // 4, 1, 4)), rng.beta(2, 2, (count, 1, n, 4))
    return Scene(-10 * (4 * np.abs(objects - boxes).sum(-1) - rng.beta(1, 3, (count, n // 4, n))), {})


def keypoints(rng: Generator, count: int, n: int) -> Scene:
    """Descriptors in two images, of which 60% are seen in both. The rest belong in a dustbin."""
    left, noise, strangers = rng.normal(size=(3, count, n, 48))
    right = np.where(rng.random((count, n, 1)) < 0.6, left + 1.2 * noise, strangers)
    return Scene(20 * _cosines(left, right), {"unmatched_rows": 4.5, "unmatched_cols": 4.5})


def tracking(rng: Generator, count: int, n: int) -> Scene:
    """Gated likelihood ratios of n tracks at unit density, for one detection each and a third as much clutter."""
    tracks, clutter, sigma = *(np.sqrt(n) * rng.random((count, k, 2)) for k in (n, n // 3)), 0.45
    detections = np.concatenate([rng.normal(tracks, sigma), clutter], axis=1)
    logits = families.gaussian(tracks, detections, sigma)
    ratio = np.log(0.9 * 3 / (2 * np.pi * sigma**2))
    return Scene(np.where(logits > -6, logits + ratio, -np.inf), {"unmatched_rows": np.log(0.1), "unmatched_cols": 0.0})


SCENES: dict[str, Callable[[Generator, int, int], Scene]] = {
    task.__name__: task for task in (trained, detection, keypoints, tracking)
}


def draw_scene(name: str, count: int, n: int) -> Scene:
    """One of these, with its columns shuffled, or one of `families`."""
    if name not in SCENES:
        return Scene(families.draw(name, count, n), {})
    rng = np.random.default_rng([n, *name.encode()])
    logits, unmatched = SCENES[name](rng, count, n)
    return Scene(rng.permutation(logits, axis=2).astype(np.float32), unmatched)


def particles(n: int, reach: float) -> jaxperm.Sparse:
    """Particles at unit density before and after a step, in the order of a k-d tree, linked where within `reach`."""
    rng, step = np.random.default_rng(n), reach / 4
    before = np.sqrt(n) * rng.random((n, 2))
    before = before[cKDTree(before).indices]
    links = cKDTree(before).sparse_distance_matrix(cKDTree(rng.normal(before, step)), reach, output_type="ndarray")
    return jaxperm.Sparse((-0.5 * (links["v"] / step) ** 2).astype(np.float32), links["i"], links["j"], (n, n))
