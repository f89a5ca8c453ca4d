"""Saying what became of each subfolder of the good images."""

from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path

from normocc.train._data.images import GoodImages


def folder_of(path: Path, images: GoodImages) -> str:
    inside = path.is_relative_to(images.folder)
    return (path.parent.relative_to(images.folder) if inside else path.parent).as_posix()


def count_folders(
    images: GoodImages, suspects: Collection[str], remarks: Mapping[str, str]
) -> dict[str, str]:
    """Each subfolder's counts and remark, those with a remark first. Empty if there is no subfolder."""
    read = [path for path in images.paths if path not in images.unreadable]
    totals = Counter(folder_of(path, images) for path in read)
    learnt = Counter(folder_of(path, images) for path in read if str(path) not in suspects)
    if set(totals) == {"."}:
        return {}
    return {
        name: ". ".join(filter(None, (f"{learnt[name]} of {totals[name]} learnt", remarks.get(name))))
        for name in sorted(totals, key=lambda name: (name not in remarks, name))
    }
