"""A pretrained DETR's decoder features for crops and mosaics of photographs, and the objects that it detects."""

from typing import NamedTuple

import numpy as np

MODEL = "facebook/detr-resnet-50"
_SIDE = 448  # of each square image, in pixels
_LEAST_CROP = 0.6  # as a share of a photograph's shorter side
_CONFIDENCE = 0.9  # a detection with a higher probability becomes a target
_MAX_OBJECTS = 16
_COMPONENTS = 64
_PIXEL_MEAN, _PIXEL_STD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])  # of ImageNet


class Images(NamedTuple):
    features: np.ndarray  # (images, slots, components)
    labels: np.ndarray  # (images, objects) from 0
    boxes: np.ndarray  # (images, objects, 4) centre, width and height
    is_object: np.ndarray  # (images, objects) False for padding


def detect_in_photographs(count: int) -> Images:
    """The targets are model-labelled: they are DETR's own confident detections."""
    try:
        import torch
        from transformers import DetrForObjectDetection
    except ImportError:
        raise SystemExit('this benchmark needs PyTorch: run pip install ".[detr]" in the repository') from None
    from sklearn.decomposition import PCA

    model = DetrForObjectDetection.from_pretrained(MODEL).eval()
    results = []
    for image in _crops_and_mosaics(count):
        pixels = ((image - _PIXEL_MEAN) / _PIXEL_STD).astype(np.float32).transpose(2, 0, 1)
        with torch.no_grad():
            output = model(pixel_values=torch.from_numpy(pixels[None]))
        results.append([x[0].numpy() for x in (output.last_hidden_state, output.logits.softmax(-1), output.pred_boxes)])
    hidden, probabilities, boxes = map(np.stack, zip(*results, strict=True))

    by_class = probabilities[..., :-1]  # the last class is "no object"
    surest = np.argsort(-by_class.max(-1), axis=1)[:, :_MAX_OBJECTS, None]
    by_class, boxes = np.take_along_axis(by_class, surest, 1), np.take_along_axis(boxes, surest, 1)
    is_object = by_class.max(-1) > _CONFIDENCE
    labels = np.zeros(is_object.shape, np.int32)
    labels[is_object] = np.unique(by_class.argmax(-1)[is_object], return_inverse=True)[1]

    features = PCA(_COMPONENTS, whiten=True, random_state=0).fit_transform(hidden.reshape(-1, hidden.shape[-1]))
    return Images(features.reshape(count, -1, _COMPONENTS), labels, boxes, is_object)


def _crops_and_mosaics(count: int) -> list[np.ndarray]:
    """Every second image is a mosaic of four crops, so that it has more objects."""
    import skimage
    from sklearn.datasets import load_sample_images

    data, rng = skimage.data, np.random.default_rng(0)
    photographs = [data.astronaut(), data.chelsea(), data.coffee(), data.rocket(), data.stereo_motorcycle()[0]]
    photographs += [skimage.color.gray2rgb(data.camera()), *load_sample_images().images]

    def crop(side: int) -> np.ndarray:
        photograph = photographs[rng.integers(len(photographs))]
        size = int(rng.uniform(_LEAST_CROP, 1) * min(photograph.shape[:2]))
        top, left = (rng.integers(length - size + 1) for length in photograph.shape[:2])
        return skimage.transform.resize(photograph[top : top + size, left : left + size], (side, side))

    def mosaic() -> np.ndarray:
        return np.vstack([np.hstack([crop(_SIDE // 2), crop(_SIDE // 2)]) for _ in range(2)])

    return [mosaic() if index % 2 else crop(_SIDE) for index in range(count)]
