"""Telling the pictures of parts in a folder from the masks and old heat maps that lie among them."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from normocc.runtime._imaging.images import read_image
from normocc.runtime._imaging.marks import MAP_SUFFIX
from normocc.runtime.errors import ImageError

log = logging.getLogger("normocc")

_WORD = r"(masks?|gt|labels?|seg|ground_?truth)"
_NAMED = re.compile(rf"(?P<after>.+)[-_. ]{_WORD}|{_WORD}[-_ ](?P<before>.+)", re.IGNORECASE)
_FLAT = 0.9


class Parts(NamedTuple):
    images: list[Path]
    masks: dict[Path, Path]
    """By their images."""


def sort_out(paths: Sequence[Path]) -> Parts:
    """A file is a mask or a map only if the image that its name points to is among `paths`."""
    by_stem = {(path.parent, stem): path for path in paths for stem in (path.stem, path.name)}
    pairs = {path: part for path in paths if (part := _part_of(path, by_stem))}
    if pairs:
        log.info("Taken for masks of the images beside them: %d, such as %s.", len(pairs), next(iter(pairs)))
    # The first release did not mark its heat maps.
    stems = {stem for _, stem in by_stem}
    maps = {
        path
        for path in paths
        if path.name.endswith(MAP_SUFFIX) and path.name.removesuffix(MAP_SUFFIX) in stems
    }
    if maps:
        log.info(
            "Passed over, as they are named like heat maps of other images: %d, such as %s.",
            len(maps),
            min(maps),
        )
    images = [path for path in paths if path not in pairs and path not in maps]
    return Parts(images, {part: mask for mask, part in pairs.items()})


def _part_of(path: Path, by_stem: dict[tuple[Path, str], Path]) -> Path | None:
    match = _NAMED.fullmatch(path.stem)
    stem = (match["after"] or match["before"]) if match else path.stem
    places = [path.parent] if match else []
    if re.fullmatch(_WORD, path.parent.name, re.IGNORECASE):
        places += [path.parent.parent, path.parent.parent / "images"]
    part = next((by_stem[place, stem] for place in places if (place, stem) in by_stem), None)
    return part if part and _is_drawn(path) else None


def _is_drawn(path: Path) -> bool:
    """Whether it is mostly flat, as a photograph of a label or of a solder mask is not."""
    try:
        rows = read_image(path, 16)[::4]
    except ImageError:
        return False  # Reading it as a part will say what is wrong.
    return rows.shape[1] < 2 or bool((rows[:, 1:] == rows[:, :-1]).mean() >= _FLAT)
