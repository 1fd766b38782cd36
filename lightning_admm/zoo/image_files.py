"""Finding and opening image files as people keep them."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import cast

from PIL import Image, ImageOps

from lightning_admm.errors import SetupError, warn

SUFFIXES = (".bmp", ".gif", ".jfif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")
_UNREADABLE = (".avif", ".heic", ".heif", ".jxl")
# These modes do not say which value is white. It is taken to be the first that no pixel exceeds.
_WHITES = {"F": [1, 255], "I": [255, 65535]}


def class_folders(folder: Path) -> list[str]:
    """The sorted names of the folder's visible subfolders."""
    return sorted(path.name for path in folder.iterdir() if path.is_dir() and _is_visible(path.name))


def image_files(folder: Path) -> Iterator[str]:
    """The visible images at any depth, in the same order on every machine."""
    visited = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:  # a link back would repeat every image
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(filter(_is_visible, folders))
        names = sorted(filter(_is_visible, names))
        yield from (f"{parent}{os.sep}{name}" for name in names if name.lower().endswith(SUFFIXES))
        if skipped := [name for name in names if name.lower().endswith(_UNREADABLE)]:
            warn(
                f"{parent} holds images in a format that is not read: {skipped[0]} and {len(skipped) - 1} "
                "more are left out. Convert them to JPEG or PNG."
            )


def open_rgb(path: str) -> Image.Image:
    """The image upright and in 8-bit colour, with white behind any transparency."""
    try:
        with Image.open(path) as stored:
            image = ImageOps.exif_transpose(stored)
        if image.mode.startswith(("I", "F")):
            image = _in_eight_bits(image)
        if image.has_transparency_data:
            image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        return image.convert("RGB")
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise SetupError(f"The image {path} cannot be read ({error}). Replace it or remove it.") from error


def _in_eight_bits(image: Image.Image) -> Image.Image:
    """Pillow's own conversion would clip 16-bit levels to white, and floats to black."""
    floats, whites = image.convert("F"), _WHITES.get(image.mode, [65535])
    darkest, brightest = cast("tuple[float, float]", floats.getextrema())
    if not 0 <= darkest <= brightest <= whites[-1]:
        raise ValueError(f"its values run from {darkest} to {brightest}, and not from 0 to {whites[-1]}")
    white = next(white for white in whites if brightest <= white)
    return floats.point(lambda value: value * (255 / white) + 0.5).convert("L")


def _is_visible(name: str) -> bool:
    return not name.startswith(".") and name != "__MACOSX"
