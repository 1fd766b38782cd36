"""Finding and opening image files as people keep them."""

import os
from collections.abc import Iterator
from pathlib import Path

from PIL import Image, ImageOps

from lightning_admm.errors import SetupError

SUFFIXES = (".bmp", ".gif", ".jfif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")


def class_folders(folder: Path) -> list[str]:
    """The sorted names of the folder's visible subfolders."""
    return sorted(path.name for path in folder.iterdir() if path.is_dir() and _is_visible(path.name))


def image_files(folder: Path) -> Iterator[str]:
    """The visible images at any depth, in the same order on every machine."""
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = sorted(filter(_is_visible, folders))
        for name in sorted(filter(_is_visible, names)):
            if name.lower().endswith(SUFFIXES):
                yield f"{parent}{os.sep}{name}"


def open_rgb(path: str) -> Image.Image:
    """The image upright and in 8-bit colour, with white behind any transparency."""
    try:
        with Image.open(path) as stored:
            image = ImageOps.exif_transpose(stored)
        if image.mode.startswith("I;16"):
            image = image.convert("I").point(lambda value: value / 257)
        if image.has_transparency_data:
            image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        return image.convert("RGB")
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise SetupError(f"The image {path} cannot be read ({error}). Replace it or remove it.") from error


def _is_visible(name: str) -> bool:
    return not name.startswith(".") and name != "__MACOSX"
