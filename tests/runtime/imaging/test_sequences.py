"""Files that hold several frames: each is found, and none is taken for one."""

import io
import struct

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from PIL import Image

from normocc.runtime import ImageError
from normocc.runtime._imaging import decode, pictures, sequences
from normocc.runtime._imaging.images import image_size, read_image
from normocc.runtime._imaging.sequences import read_frames
from tests.runtime.samples import exif, noise, python, write_video


def encoded(level, kind, size=(40, 24), **options):
    content = io.BytesIO()
    if kind == "text":
        return b"P2 2 1 255 %d %d\n" % (level, level)
    if kind == "deep":
        return b"P5 3 2 65535\n" + struct.pack(">H", level * 257) * 6
    Image.new("RGB", size, (level,) * 3).save(content, kind, **{"lossless": True} | options)
    return content.getvalue()


def levels(path):
    return [
        each if isinstance(each, ImageError) else round(each.mean() / 10) * 10
        for each in read_frames(path, None)
    ]


KINDS = ["JPEG", "PNG", "PPM", "BMP", "WEBP", "TIFF", "text", "deep"]


@given(
    kinds=st.lists(st.sampled_from(KINDS), min_size=2, max_size=4),
    gap=st.sampled_from(
        [b"", b"\n", b"\0" * 300, b"\r\n--frame\r\nContent-Type: image/jpeg\r\n\r\n", b"\nsome notes"]
    ),
)
def test_pictures_of_any_kinds_one_after_another_are_each_found(tmp_path_factory, kinds, gap):
    assume("text" not in kinds or b"\0" not in gap)
    path = tmp_path_factory.getbasetemp() / "stream.jpg"
    path.write_bytes(gap.join(encoded(50 * (at + 1), kind) for at, kind in enumerate(kinds)))
    assert levels(path) == [50, 100, 150, 200][: len(kinds)]
    for read in (read_image, image_size):
        with pytest.raises(ImageError, match="several frames"):
            read(path)


@given(kind=st.sampled_from(KINDS), trailer=st.binary(max_size=40))
def test_a_trailer_that_is_no_picture_changes_nothing(tmp_path_factory, kind, trailer):
    path = tmp_path_factory.getbasetemp() / "one.jpg"
    path.write_bytes(encoded(50, kind) + b"\nmaker's notes \xff\xd8\xff\x01" + trailer)
    assert round(read_image(path).mean()) == 50


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "PPM"])
def test_a_frame_that_is_cut_short_is_an_error_and_not_nothing(tmp_path, kind):
    content = io.BytesIO()
    Image.fromarray(noise()).save(content, kind)
    cut = content.getvalue()[:1500]
    (tmp_path / "a").write_bytes(encoded(50, kind) + cut)
    first, second = levels(tmp_path / "a")
    assert first == 50 and "truncated" in str(second)
    if kind != "PPM":  # Whose pixels cannot be told from the next header.
        (tmp_path / "a").write_bytes(cut + encoded(50, kind))
        first, second = levels(tmp_path / "a")
        assert "truncated" in str(first) and second == 50


@pytest.mark.parametrize("kind", ["TIFF", "PNG", "WEBP", "MPO"])
def test_each_page_is_a_frame(tmp_path, kind):
    pages = [Image.new("RGB", (40, 24), (level,) * 3) for level in (100, 150)]
    (tmp_path / "a").write_bytes(encoded(50, kind, save_all=True, append_images=pages))
    assert levels(tmp_path / "a") == [50, 100, 150]
    with pytest.raises(ImageError, match="several"):
        read_image(tmp_path / "a")


def test_a_photographs_previews_are_no_frames_but_what_follows_them_is(tmp_path):
    thumbnail = encoded(200, "JPEG", (8, 8))
    with_thumbnail = encoded(50, "JPEG", exif=exif(1), comment=thumbnail)
    indexed = encoded(50, "MPO", save_all=True, append_images=[Image.new("RGB", (30, 18))])
    gain_map = encoded(200, "JPEG", comment=b"hdrgm:Version")
    for photograph in (with_thumbnail, indexed, with_thumbnail + thumbnail, with_thumbnail + gain_map):
        (tmp_path / "a").write_bytes(photograph)
        assert round(read_image(tmp_path / "a").mean()) == 50
        (tmp_path / "a").write_bytes(photograph + encoded(100, "JPEG"))
        assert levels(tmp_path / "a") == [50, 100]
    (tmp_path / "a").write_bytes(encoded(50, "JPEG") + thumbnail)
    assert levels(tmp_path / "a") == [50, 200]


@pytest.mark.parametrize(("name", "codec"), [("a.avi", "MJPG"), ("a.mp4", "mp4v"), ("检测 %d.mkv", "FFV1")])
def test_a_video_gives_its_frames_in_rgb(tmp_path, name, codec):
    colours = [(200, 50, 50), (50, 200, 50), (50, 50, 200)]
    frames = [np.full((48, 64, 3), colour, np.uint8) for colour in colours]
    path = write_video(tmp_path / f"b{name[-4:]}", frames, codec).rename(tmp_path / name)
    assert [each.mean((0, 1)).argmax() for each in read_frames(path, None)] == [0, 1, 2]
    with pytest.raises(ImageError, match="is a video"):
        read_image(path)


def test_a_video_that_is_cut_short_ends_with_an_error(tmp_path):
    path = write_video(tmp_path / "a.avi", [noise(seed=seed) for seed in range(20)])
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ImageError, match="of its 20 frames"):
        list(read_frames(path, None))


def test_each_limit_is_kept(tmp_path, monkeypatch):
    for module, name in ((pictures, "MAX_FRAMES"), (sequences, "MAX_FRAMES"), (decode, "MAX_PAGES")):
        monkeypatch.setattr(module, name, 2)
    (tmp_path / "stream").write_bytes(encoded(50, "JPEG") * 3)
    for path in (tmp_path / "stream", write_video(tmp_path / "a.avi", [noise()] * 3)):
        with pytest.raises(ImageError, match="limit of 2 frames"):
            next(read_frames(path, None))
    (tmp_path / "pages").write_bytes(
        encoded(50, "TIFF", save_all=True, append_images=[Image.new("L", (4, 4))] * 2)
    )
    assert "limit of 2 pages" in str(*levels(tmp_path / "pages"))


def test_hostile_files_are_refused_under_a_memory_cap(tmp_path):
    files = {
        "frames": b"\xff\xd8\xff\xd9" * 150_000,
        "parts": encoded(50, "PNG")[:33] + b"\0\0\0\0teXt\0\0\0\0" * 300_000,
        "damaged after": encoded(50, "JPEG") + b"x\xff\xd8\xff\x01" * 5_000,
    }
    for words, content in files.items():
        (tmp_path / words).write_bytes(content)
    code = """
        import resource, sys
        from normocc.runtime._imaging.sequences import *
        resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
        for path in sys.argv[1:]:
            try:
                next(read_frames(path, None))
            except ImageError as error:
                print(str(error).removeprefix(path))
    """
    lines = python(code, *(tmp_path / words for words in files)).stdout.splitlines()
    assert [words in line for words, line in zip(files, lines, strict=True)] == [True] * 3
