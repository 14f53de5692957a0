"""What makes a workshop's images hard: the rods' surfaces, and the room behind them."""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from fgnav.errors import InputError

_SURFACES = ("matte", "glossy", "chrome", "carbon")


@dataclass(frozen=True, kw_only=True)
class Workshop:
    """How a machine's images look. The defaults give clean ones.

    Attributes:
        surface: Of the rods: `matte`, `glossy` with hard highlights, `chrome` or `carbon`.
        clutter: Whether a room full of things, some like rods, is behind them.
        frame: Whether the machine's own beams are drawn.
        defocus: The radius in pixels of the blur of what is 30% beyond the middle of the rods.
        uneven: By what share the light falls off across the image; a tenth of that is flicker.
        srgb: Whether grey levels follow the sRGB curve, as most cameras' do, and not the light.
        jpeg: The quality of compression, from 1 to 100; 0 for none.

    Raises:
        InputError: A value is out of range.
    """

    surface: str = "matte"
    clutter: bool = False
    frame: bool = False
    defocus: float = 0.0
    uneven: float = 0.0
    srgb: bool = False
    jpeg: int = 0

    def __post_init__(self) -> None:
        if self.surface not in _SURFACES:
            raise InputError(
                f"the surface must be one of {', '.join(_SURFACES)}, not {self.surface!r}"
            )
        if not (0 <= self.defocus <= 20 and 0 <= self.uneven < 1 and 0 <= self.jpeg <= 100):
            raise InputError("defocus must be 0 to 20, uneven 0 to below 1, and jpeg 0 to 100")

    @staticmethod
    def hard(seed: int) -> "Workshop":
        """Clutter, the frame, defocus, sRGB and JPEG; glossy, chrome and carbon rods in turn."""
        random = np.random.default_rng([seed, 2])
        return Workshop(
            surface=_SURFACES[1 + seed % 3],
            clutter=True,
            frame=True,
            defocus=random.uniform(0, 3),
            uneven=random.uniform(0, 0.6),
            srgb=True,
            jpeg=int(random.integers(60, 96)),
        )


def backdrop(size: tuple[int, int], random: np.random.Generator, *, clutter: bool) -> Any:
    """A mottled floor with a few cables; with `clutter`, boxes, tins and bars of any brightness."""
    mottle = random.normal(55, 10, (12, 16)).astype(np.float32)
    image = cv2.resize(mottle, size, interpolation=cv2.INTER_CUBIC)
    for one, other in random.integers(0, size, (5, 2, 2)).tolist():
        cv2.line(image, one, other, random.uniform(20, 110), int(random.integers(3, 14)))
    if not clutter:
        return image
    for extent in np.geomspace(size[0] / 2, 12, 220):
        centre, grey = random.uniform(0, size), 4 + 240 * random.uniform() ** 2
        box = centre, extent * random.uniform(0.2, 1, 2), random.uniform(0, 180)
        if (shape := random.uniform()) < 0.6:
            cv2.fillConvexPoly(image, cv2.boxPoints(box).astype(np.int32), grey)
        elif shape < 0.8:
            cv2.ellipse(image, box, grey, -1)
        else:
            bar = centre, (random.uniform(150, 600), random.uniform(5, 20)), box[2]
            cv2.fillConvexPoly(image, cv2.boxPoints(bar).astype(np.int32), grey)
    grain = random.normal(1, 0.08, (size[1] // 4, size[0] // 4)).astype(np.float32)
    return image * cv2.resize(grain, size, interpolation=cv2.INTER_CUBIC)


class Surface:
    """The light that a rod sends to the camera, from 0 to about 255 and beyond in a highlight."""

    def __init__(self, kind: str, random: np.random.Generator) -> None:
        self._kind = kind
        lamps = np.array([[0.35, -0.45, -0.82], *random.normal([0, -0.5, -0.3], 0.7, (2, 3))])
        lamps[0] += random.normal(0, 0.2, 3)
        self._lamps = (lamps / np.linalg.norm(lamps, axis=1, keepdims=True)).T.astype(np.float32)
        self._room = random.normal(0, 2.5, (3, 6)).astype(np.float32)
        self._phases = random.uniform(0, 2 * np.pi, 6).astype(np.float32)

    def shade(self, normals: Any, rays: Any, around: Any, along: Any) -> Any:
        """At unit normals and rays (..., 3); `around` and `along` the rod are in its radii."""
        diffuse = np.maximum(normals @ self._lamps[:, 0], 0)
        mirrored = rays - 2 * np.einsum("...i,...i->...", rays, normals)[..., None] * normals
        glints = np.maximum(mirrored @ self._lamps, 0.2)
        if self._kind == "matte":
            return 105 + 100 * diffuse + 45 * glints[..., 0] ** 20
        highlights = np.exp(30 * (glints - 1)).sum(axis=-1)
        if self._kind == "glossy":
            return 30 + 90 * diffuse + 350 * highlights
        if self._kind == "carbon":
            weave = np.sign(np.sin(3 * (around + along)) * np.sin(3 * (around - along)))
            return (8 + 14 * diffuse + 90 * np.sqrt(highlights)) * (1 + 0.45 * weave)
        waves = np.sin(mirrored @ self._room + self._phases)
        windows = (waves[..., 0] > 0.5) & (waves[..., 1] > 0)
        return 65 * np.exp(0.5 * waves[..., 2:].sum(axis=-1)) + 110 * windows + 350 * highlights
