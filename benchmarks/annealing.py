"""Train new heads on a frozen DETR through hard and soft matchings, at fixed and at falling temperatures.

The quick mode has small synthetic features, and needs neither PyTorch nor the model.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import jaxperm
from benchmarks.common import parse_arguments, report, table
from benchmarks.detr_features import Images, detect_in_photographs
from benchmarks.losses import sinkhorn_loss

TRAINING_IMAGES, HELD_OUT_IMAGES = 117, 43
STEPS, BATCH, SEEDS = 400, 8, 6
LEARNING_RATES = (0.001, 0.003, 0.01, 0.03, 0.1)
NO_OBJECT_WEIGHT = 0.1  # DETR's


class Costs(NamedTuple):
    log_probs: Array  # (batch, slots, objects) of each object's class
    by_box: Array  # (batch, slots, objects)
    no_object: Array  # (batch, slots)
    is_object: Array  # (batch, objects)


Loss = Callable[[Costs, Array], Array]  # the total over a batch, at a temperature


def hungarian(costs: Costs, _: Array) -> Array:
    pairs = costs.by_box - costs.log_probs
    return jaxperm.set_loss(pairs, 0, col_mask=costs.is_object, unmatched_rows=costs.no_object).sum()


def hungarian_as_in_detr(costs: Costs, _: Array) -> Array:
    """It matches on the probabilities, and trains on their logarithms."""
    to_match = lax.stop_gradient(costs.by_box - jnp.exp(costs.log_probs))
    matching: Array = jax.grad(lambda x: jaxperm.set_loss(x, 0, col_mask=costs.is_object).sum())(to_match)
    return (matching * (costs.by_box - costs.log_probs)).sum() + ((1 - matching.sum(-1)) * costs.no_object).sum()


def sixteen_sweeps(costs: Costs, temperature: Array) -> Array:
    pairs, mask = costs.by_box - costs.log_probs, costs.is_object
    return jaxperm.set_loss(pairs, temperature, num_sweeps=16, col_mask=mask, unmatched_rows=costs.no_object).sum()


def sinkhorn(costs: Costs, temperature: Array) -> Array:
    """A padded target costs a slot as much as no object does."""
    extra = jnp.where(costs.is_object[:, None], costs.by_box - costs.log_probs - costs.no_object[..., None], 0)
    return sinkhorn_loss(extra, unroll=False, temperature=temperature).sum() + costs.no_object.sum()


# Each loss has a row for each pair of a first and a last temperature.
CONTESTANTS: dict[str, tuple[Loss, list[tuple[float, float]]]] = {
    "Hungarian": (hungarian, [(0, 0)]),
    "Hungarian, with DETR's matching cost": (hungarian_as_in_detr, [(0, 0)]),
    "`set_loss`, 16 sweeps": (sixteen_sweeps, [(0.01, 0.01), (1, 1), (10, 10), (1, 0.01), (10, 0.01)]),
    "Sinkhorn, 20 iterations": (sinkhorn, [(10, 0.01)]),
}


def overlaps(first: Array, second: Array) -> tuple[Array, Array]:
    """The intersection over union of `(..., n, 4)` and `(..., m, 4)` boxes, and its generalised form."""

    def area(low: Array, high: Array) -> Array:
        return jnp.maximum(high - low, 0).prod(-1)

    (low, high), (other_low, other_high) = (
        (x[..., :2] - x[..., 2:] / 2, x[..., :2] + x[..., 2:] / 2)
        for x in (first[..., :, None, :], second[..., None, :, :])
    )
    overlap = area(jnp.maximum(low, other_low), jnp.minimum(high, other_high))
    union = area(low, high) + area(other_low, other_high) - overlap + 1e-9
    hull = area(jnp.minimum(low, other_low), jnp.maximum(high, other_high)) + 1e-9
    return overlap / union, overlap / union - (hull - union) / hull


def predict(heads: tuple[Array, Array], features: Array) -> tuple[Array, Array]:
    """Each slot's log-probabilities, of which the last is for "no object", and its box."""
    weights, bias = heads
    outputs = jnp.matmul(features, weights, precision="highest") + bias
    return jax.nn.log_softmax(outputs[..., 4:]), jax.nn.sigmoid(outputs[..., :4])


def costs_of(heads: tuple[Array, Array], images: Images) -> Costs:
    features, labels, true_boxes, is_object = map(jnp.asarray, images)
    log_probs, boxes = predict(heads, features)
    distances = jnp.abs(boxes[:, :, None] - true_boxes[:, None]).sum(-1)
    by_box = 5 * distances + 2 * (1 - overlaps(boxes, true_boxes)[1])
    by_class = jnp.take_along_axis(log_probs, labels[:, None], axis=-1)
    return Costs(by_class, by_box, -NO_OBJECT_WEIGHT * log_probs[..., -1], is_object)


@functools.partial(jax.jit, static_argnums=(0, 1))
def train(loss: Loss, classes: int, images: Images, seed: int, rate: float, temperatures: Array) -> tuple[Array, Array]:
    """Linear heads after one step of Adam at each temperature."""
    first_key, batch_key = jax.random.split(jax.random.key(seed))
    count, _, width = images.features.shape
    outputs = 4 + classes + 1
    heads = 0.1 * jax.random.normal(first_key, (width, outputs)) / width**0.5, jnp.zeros(outputs)
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, len(temperatures)))

    def step(state: optax.OptState, inputs: tuple[Array, Array]) -> tuple[optax.OptState, None]:
        (heads, moments), (chosen, temperature) = state, inputs
        batch = Images(*(x[chosen] for x in images))
        objects = jnp.maximum(batch.is_object.sum(), 1)
        gradient = jax.grad(lambda heads: loss(costs_of(heads, batch), temperature) / objects)(heads)
        updates, moments = optimiser.update(gradient, moments)
        return (optax.apply_updates(heads, updates), moments), None

    batches = jax.random.randint(batch_key, (len(temperatures), BATCH), 0, count)
    (heads, _), _ = lax.scan(step, (heads, optimiser.init(heads)), (batches, temperatures))
    return heads


def average_precision(heads: tuple[Array, Array], images: Images) -> float:
    """AP50 over all classes together. A detection is right if it has an unclaimed object's class, at an IoU of 0.5."""
    log_probs, boxes = predict(heads, jnp.asarray(images.features))
    by_class = np.asarray(log_probs)[..., :-1]
    has_class = by_class.argmax(-1)[..., None] == images.labels[:, None]
    ious = np.asarray(overlaps(boxes, jnp.asarray(images.boxes))[0]) * has_class

    is_free, hits = images.is_object.copy(), []
    surest_first = np.unravel_index(np.argsort(-by_class.max(-1), axis=None), by_class.shape[:2])
    for image, slot in zip(*surest_first, strict=True):
        candidates = ious[image, slot] * is_free[image]
        hits.append(candidates.max() >= 0.5)
        is_free[image, candidates.argmax()] &= not hits[-1]
    precision = np.cumsum(hits) / np.arange(1, len(hits) + 1)
    interpolated = np.maximum.accumulate(precision[::-1])[::-1]
    return float(interpolated[hits].sum() / images.is_object.sum())


def synthetic_images(count: int) -> Images:
    """Three of twelve slots hold an object's box and class, under noise."""
    rng = np.random.default_rng(0)
    boxes, labels = rng.uniform(0.3, 0.7, (count, 3, 4)), rng.integers(0, 2, (count, 3))
    features = 0.1 * rng.normal(size=(count, 12, 6))
    features[:, :3] += np.concatenate([10 * (boxes - 0.5), 3 * np.eye(2)[labels]], -1)
    return Images(features.astype(np.float32), labels, boxes.astype(np.float32), np.ones((count, 3), bool))


def compare(images: Images, steps: int, seeds: int) -> str:
    """Each row has the learning rate that did best on the training images, averaged over the seeds."""
    training = Images(*(x[:TRAINING_IMAGES] for x in images))
    held_out = Images(*(x[TRAINING_IMAGES:] for x in images))
    classes = int(images.labels.max()) + 1

    def row(name: str, loss: Loss, first: float, last: float) -> list[str]:
        temperatures = np.full(steps, float(first)) if first == last else np.geomspace(first, last, steps)

        heads = {
            rate: [train(loss, classes, training, seed, rate, temperatures) for seed in range(seeds)]
            for rate in LEARNING_RATES
        }
        rate = max(heads, key=lambda rate: sum(average_precision(x, training) for x in heads[rate]))
        cells = [name, f"{first}" if first == last else f"{first} to {last}", f"{rate}"]
        for part in (training, held_out):
            scores = [average_precision(x, part) for x in heads[rate]]
            cells.append(f"{np.mean(scores):.2f} ({min(scores):.2f} to {max(scores):.2f})")
        return cells

    rows = [row(name, loss, *pair) for name, (loss, pairs) in CONTESTANTS.items() for pair in pairs]
    return table(["Loss", "Temperature", "Learning rate", "AP50, training images", "AP50, held-out images"], rows)


def main() -> None:
    arguments, count = parse_arguments(__doc__), TRAINING_IMAGES + HELD_OUT_IMAGES
    if arguments.quick:
        text = compare(synthetic_images(count), steps=100, seeds=1)
    else:
        text = compare(detect_in_photographs(count), STEPS, SEEDS)
    report(arguments.docs, "losses.md", "annealing", text)


if __name__ == "__main__":
    main()
