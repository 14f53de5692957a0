"""A route whose images are described by DINOv2. It needs `pip install torch transformers`.

fgnav appearance train walk.csv --descriptor examples/dinov2_descriptor.py:describe --out map
"""

from functools import cache

import cv2
import numpy as np
import torch
import transformers

from fgnav.appearance import train_atlas
from fgnav.scenarios import corridor

PATCH, ROWS = 14, 16  # pixels in a token's side, and rows of tokens
MEAN, SIGMA = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]


@cache
def network():
    return transformers.AutoModel.from_pretrained("facebook/dinov2-small").eval()


def windows(tokens, count, sigma):
    """(count, tokens): Gaussian windows, evenly spread. `sigma` is a share of the whole."""
    offsets = (np.arange(tokens) + 0.5) / tokens - (np.arange(count)[:, None] + 0.5) / count
    return np.exp(-((offsets / sigma) ** 2) / 2)


def tokens_of(image):
    """(ROWS, columns, 384), of a grey image."""
    columns = round(ROWS * image.shape[1] / image.shape[0])
    how = cv2.INTER_AREA if len(image) > PATCH * ROWS else cv2.INTER_LINEAR
    sized = cv2.resize(image, (PATCH * columns, PATCH * ROWS), interpolation=how)
    with torch.inference_mode():
        pixels = (torch.from_numpy(sized) / 255 - MEAN) / SIGMA
        tokens = network()(pixels[None]).last_hidden_state[0, 1:].numpy()
    return tokens.reshape(ROWS, columns, -1)


def pooled(tokens, down, across):
    """Unit vectors of windows, each way as `count, sigma`."""
    bands = np.tensordot(windows(ROWS, *down), tokens, 1)
    sums = windows(tokens.shape[1], *across) @ bands
    return sums / np.linalg.norm(sums, axis=2, keepdims=True)


def describe(image):
    """The tokens in 16 x 3 windows, which are wide to allow for a step aside.

    What fills the image, such as leaves or a wall, fills every place of that kind. So a direction
    with the share s of the tokens' energy is first divided by 1 + 10 s.
    """
    tokens = tokens_of(image)
    rows = tokens.reshape(-1, tokens.shape[2])
    shares = rows.T @ rows / np.square(rows).sum()
    damped = tokens @ np.linalg.inv(np.eye(len(shares)) + 10 * shares)
    return pooled(damped, (16, 0.03), (3, 0.25))


def describe_plainly(image):
    """Without that damping, in 8 x 6 windows. For the models that were trained so."""
    return pooled(tokens_of(image), (8, 0.05), (6, 0.12))


if __name__ == "__main__":
    hall = corridor(step=0.5)
    atlas = train_atlas(hall.images[:48], hall.positions[:48], descriptor=describe)
    for image, truth in zip(hall.test_images[:60:6], hall.test_positions[:60:6], strict=True):
        fix = atlas.locate(image)
        print(fix.refusal or f"{np.linalg.norm(fix.position - truth):.2f} m from the truth")
