"""Silhouettes traced from pictures, to a fraction of a pixel."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy import ndimage

from optixde.errors import ProblemError, instance, shown
from optixde.expressions.values import finite_array

_TOLERANCE = 0.03  # in pixels


def trace_image(
    path: str | os.PathLike[str], extent: Any
) -> shapely.Polygon | shapely.MultiPolygon:
    """The shape in a picture whose outer edges lie at `extent`, (x_min, x_max, y_min, y_max)."""
    file = Path(instance("path", path, (str, os.PathLike), "the name of a file")).expanduser()
    box = finite_array("extent", extent)
    is_box = box.shape in ((4,), (2, 2)) and box.dtype.kind != "c"
    if not is_box or (np.diff(box.reshape(2, 2)) <= 0).any():
        raise ProblemError(f"extent must be (x_min, x_max, y_min, y_max), not {shown(extent)}.")
    try:
        level = _smoothed(_coverage(*_pixels(file)))
    except ProblemError as error:
        raise ProblemError(f"cannot trace a shape in {file}: {error}") from None
    # A shape that meets the picture's edge is carried past it, and then cut there.
    rows, columns = level.shape
    x, y = np.arange(-2, columns + 2) + 0.5, np.arange(-2, rows + 2) + 0.5
    # The level is just under a half, so that diagonal neighbours join.
    traced = shapely.MultiPolygon(filled_contours(x, y, np.pad(level[::-1], 2, "edge"), 0.4999))
    traced = traced.simplify(_TOLERANCE).buffer(0) & shapely.box(0, 0, columns, rows)
    low, high = box.reshape(2, 2).T
    shares = shapely.transform(traced, lambda points: points / (columns, rows))
    return shapely.transform(shares, lambda share: low * (1 - share) + high * share)


def filled_contours(x: Any, y: Any, values: np.ndarray, level: float) -> list[shapely.Polygon]:
    """Where values, with a row for each y, exceed a level."""
    import contourpy

    filled: Any = contourpy.contour_generator(x, y, values).filled(level, np.inf)
    rings = [np.split(points, offsets[1:-1]) for points, offsets in zip(*filled, strict=True)]
    return [shapely.Polygon(outer, holes) for outer, *holes in rings]


def _pixels(file: Path) -> tuple[np.ndarray, np.ndarray]:
    """Colours by row, column and channel, and opacities."""
    from PIL import Image, ImageOps, UnidentifiedImageError

    try:
        with Image.open(file) as stored:
            image = ImageOps.exif_transpose(stored)
            if image.mode.startswith(("I", "F")):  # converting would clip 16 bits to 8
                grey = np.asarray(image, np.float32)
                return grey[..., None], 1.0 * (grey != image.info.get("transparency", np.nan))
            pixels = np.asarray(image.convert("RGBA"), np.float32)
    except UnidentifiedImageError:
        raise ProblemError("it is not a picture such as a PNG or a JPEG.") from None
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or too large ({error})"
        raise ProblemError(f"{cause}.") from None
    return pixels[..., :3], pixels[..., 3]


def _border(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values[0], values[-1], values[:, 0], values[:, -1]])


def _by_edge(mask: np.ndarray, reach: int) -> np.ndarray:
    width = 2 * reach + 1
    return ndimage.maximum_filter(mask, width) & ndimage.maximum_filter(~mask, width)


def _coverage(colours: np.ndarray, opacity: np.ndarray) -> np.ndarray:
    """The share of each pixel that the shape covers."""
    if not opacity.any():
        raise ProblemError("it is blank: every pixel is transparent.")
    is_solid = opacity > opacity.max() / 2
    if not is_solid.all():
        if _border(is_solid).mean() < 0.6 or np.ptp(colours[is_solid], axis=0).max() < 32:
            return _between_tones(opacity[..., None])
        # A drawing on a card with clear corners. What is clear counts as the card.
        card = np.median(_border(colours)[_border(is_solid)], axis=0)
        colours = np.where(is_solid[..., None], colours, card)
    light = _between_tones(colours)
    return light if _border(light < 0.5).mean() > 0.6 else 1 - light


def _between_tones(colours: np.ndarray) -> np.ndarray:
    """Where each pixel lies between the picture's darker tone, 0, and its lighter one, 1."""
    if np.ptp(colours, axis=(0, 1)).max() <= 0.04 * colours.max():
        raise ProblemError("it is blank: every pixel has nearly the same colour.")
    # The direction in which the colours vary most also parts those of like brightness.
    spread = np.atleast_2d(np.cov(colours.reshape(-1, colours.shape[2]), rowvar=False))
    shade = colours @ np.linalg.eigh(spread).eigenvectors[:, -1].astype(np.float32)
    is_high, tones = shade > (shade.min() + shade.max()) / 2, []
    for side, extreme in ((~is_high, shade.min()), (is_high, shade.max())):
        core = ndimage.binary_erosion(side, iterations=2)  # edge pixels are mixtures
        tones.append(np.median(colours[core if core.any() else shade == extreme], axis=0))
    dark, light = sorted(tones, key=lambda tone: tone @ np.resize([0.3, 0.59, 0.11], tone.size))
    contrast = np.linalg.norm(light - dark)
    share = np.clip((colours - dark) @ (light - dark) / contrast**2, 0, 1)
    # A third tone is natural beside an edge. Elsewhere it may or may not belong to the shape.
    is_light = share > 0.5
    offset = (colours - np.where(is_light[..., None], light, dark)) / contrast
    oddness = np.linalg.norm(ndimage.gaussian_filter(offset, (0.7, 0.7, 0)), axis=2)
    # Allow for grain, and for JPEG's ripples, which reach across a block of 16 pixels.
    allowed = np.where(_by_edge(is_light, 16), 0.25, min(0.25, 0.15 + 4 * np.median(oddness)))
    is_odd = (oddness > allowed) & ~_by_edge(is_light, max(4, min(share.shape) // 50))
    is_mixed = np.abs(share - 0.5) < 0.3
    stray = is_odd if is_mixed.mean() < 0.3 else is_mixed
    if stray.any():
        row, column = np.argwhere(stray)[0]
        raise ProblemError(
            f"it is not a silhouette in two tones: there is a third at row {row}, column {column}. "
            "Paint the shape in one colour and the background in another."
        )
    return share


def _smoothed(coverage: np.ndarray) -> np.ndarray:
    is_antialiased = (np.abs(coverage - 0.5) < 0.25).sum() > _by_edge(coverage > 0.5, 1).sum() / 10
    width = 1.0 if is_antialiased else 1.5
    # Adding back the blurred remainder keeps curves from shrinking.
    blurred = ndimage.gaussian_filter(coverage, width)
    smooth = blurred + ndimage.gaussian_filter(coverage - blurred, width)
    # It is not done where it would erase a hairline, or shrink a small piece or hole.
    is_lost = (np.abs(smooth - coverage) > 0.45) & (np.abs(smooth - 0.5) > 0.1)
    is_lost &= (coverage > 0.5) != (smooth > 0.5)
    for share in (coverage, 1 - coverage):
        labels, _ = ndimage.label(share > 0.5, np.ones((3, 3)))
        is_lost |= (share > 0.65) & (np.bincount(labels.ravel())[labels] < 30)
    return np.where(ndimage.maximum_filter(is_lost, 5), coverage, smooth)
