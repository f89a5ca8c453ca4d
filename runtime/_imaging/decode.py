"""From an image file's bytes to upright pixels at the file's own depth.

Pillow does the work, except where it loses low bits, decodes in pure Python, or takes twice the time.
"""

import os
import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, BinaryIO

import cv2
import numpy as np
from numpy.typing import NDArray
from PIL import Image, UnidentifiedImageError
from PIL.ExifTags import Base as Tag

from normocc.runtime._imaging import pictures
from normocc.runtime._imaging.frames import MAX_PIXELS, check_pixels, memory_for
from normocc.runtime._imaging.pictures import (
    MAX_PAGES,
    PICTURE_START,
    SeveralFramesError,
    frame_spans,
    window,
)
from normocc.runtime._imaging.resize import Size
from normocc.runtime.errors import ImageError
from normocc.runtime.files import PathLike

FORMATS = pictures.FORMATS
_VIDEOS = {
    "AVI": rb"RIFF....AVI ",
    "MP4": rb"....(ftyp(?!hei|hev|avi|mif|msf|crx)|moov|mdat|wide)",
    "Matroska": rb"\x1a\x45\xdf\xa3",
    "ASF": rb"\x30\x26\xb2\x75",
    "MPEG": rb"\0\0\x01[\xba\xb3]",
}

# Pillow starts warning at 89 megapixels; `check_pixels` is the limit that applies here.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)
# It also warns, naming no file, of damaged tags. If they matter, an error that names it follows.
warnings.filterwarnings("ignore", category=UserWarning, module=r"PIL\.TiffImagePlugin")


@contextmanager
def opened(path: PathLike) -> Iterator[Any]:
    """Open a Pillow image by its content, and turn any failure to decode it into an `ImageError`."""
    # Given a name, Pillow would map the file, and a camera that rewrote it would crash the process.
    with decoding_errors(path), open(path, "rb") as file:
        if video_kind(file):
            raise SeveralFramesError.of(path, "is a video")
        spans = list(islice(frame_spans(file), 2)) if _starts_a_stream(file) else []
        if len(spans) > 1:
            raise SeveralFramesError.of(path)
        with open_picture(window(file, spans[0]) if spans and spans[0].start else file, path) as image:
            if len(list(islice(page_numbers(image, path), 2))) > 1:
                raise SeveralFramesError.of(path, "has several pages")
            if image.tell():
                image.seek(0)
            refuse_unusual(image, path)
            yield image


def open_picture(file: BinaryIO, path: PathLike) -> Any:
    file.seek(0)
    image = Image.open(file, formats=FORMATS)
    check_pixels(image.size, str(path))
    return image


def _starts_a_stream(file: BinaryIO) -> bool:
    """Whether a picture comes first, or the boundary line of a camera's multipart stream."""
    file.seek(0)
    start = file.read(256)
    return bool(PICTURE_START.match(start) or (start.lstrip().startswith(b"--") and b"image/" in start))


def video_kind(file: BinaryIO) -> str | None:
    """The container, by content. FFmpeg is given no other, as a playlist could send it anywhere."""
    file.seek(0)
    start = file.read(16)
    return next((kind for kind, pattern in _VIDEOS.items() if re.match(pattern, start, re.DOTALL)), None)


@contextmanager
def decoding_errors(path: PathLike, content: bytes | None = None) -> Iterator[None]:
    """With the file's `content`, it need no longer be there."""
    if content is None and not os.path.isfile(path):
        cause = "is not a file" if os.path.exists(path) else "no such file"
        raise ImageError(f"{path}: {cause}. Check the path.")
    try:
        with memory_for(str(path)):
            yield
    except ImageError:
        raise
    except Image.DecompressionBombError as error:
        raise ImageError(f"{path}: is past the limit of {MAX_PIXELS:,} pixels. Crop or reduce it.") from error
    except UnidentifiedImageError as error:
        raise ImageError(f"{path}: {_why_unknown(path, content)}") from error
    except PermissionError as error:
        raise ImageError(f"{path}: permission denied. Make the file readable.") from error
    except Exception as error:  # Decoders raise many types on damaged data.
        raise ImageError(f"{path}: is truncated or damaged ({error}). Save or copy it again.") from error


def _why_unknown(path: PathLike, content: bytes | None) -> str:
    if content is None:
        with open(path, "rb") as file:
            content = file.read(4)
    start = content[:4]
    if not start:
        return "is empty. Save or copy it again."
    if start in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return (
            "is a truncated TIFF, or one of float or other rare pixels. Save it as 8- or 16-bit RGB or grey."
        )
    if start.startswith((b"\x89PNG", b"\xff\xd8", b"BM", b"RIFF", b"P5", b"P6")):
        return "is truncated or damaged in its header. Save or copy it again."
    return "is not a PNG, JPEG, BMP, TIFF, WebP or PGM/PPM image. Convert or remove it."


def refuse_unusual(image: Any, path: PathLike) -> None:
    check_pixels(image.size, str(path))
    unusual = image.format == "TIFF" and (image.mode == "I" or 2 in image.tag_v2.get(Tag.SampleFormat, ()))
    if unusual or image.mode == "F":
        raise ImageError(
            f"{path}: holds float, signed or 32-bit pixels, whose range is ambiguous. "
            "Save it with 8 or 16 unsigned bits."
        )


def page_numbers(image: Any, path: PathLike) -> Iterator[int]:
    """The numbers of a picture's pages. Previews, in a phone's JPEG (MPO) or a TIFF, do not count."""
    yield 0
    if image.format == "MPO" or not getattr(image, "is_animated", False):
        return
    if image.format != "TIFF" and image.n_frames <= MAX_PAGES:
        yield from range(1, image.n_frames)
        return
    for page in range(1, MAX_PAGES + 1) if image.format == "TIFF" else ():
        try:
            image.seek(page)
        except EOFError:
            return
        if not image.tag_v2.get(Tag.NewSubfileType, 0) & 1:
            yield page
    raise ImageError(f"{path}: is past the limit of {MAX_PAGES:,} pages. Split it.")


def _find_late_exif(image: Any) -> None:
    """A PNG's EXIF may follow its pixels. Skip to it, where Pillow would decode them all."""
    image.fp.seek(8)
    while len(header := image.fp.read(8)) == 8 and header[4:] != b"IEND":
        length = int.from_bytes(header[:4], "big")
        if header[4:] == b"eXIf":
            image.info["exif"] = image.fp.read(min(length, 2**20))
            return
        image.fp.seek(length + 4, os.SEEK_CUR)


def _orientation(image: Any) -> object:
    """The EXIF orientation, 1 to 8 if it is valid. To be asked before the pixels are decoded."""
    if image.format == "PNG" and image.tile and "exif" not in image.info:
        _find_late_exif(image)
    try:
        return Image.Image.getexif(image).get(Tag.Orientation)
    except (SyntaxError, ValueError, struct.error):
        return None  # Viewers too show such a picture as it is stored.


def upright_size(image: Any) -> Size:
    """Width and height once upright, from the header."""
    width, height = image.size
    if image.format == "TIFF":  # Pillow's releases differ on whether `size` is turned already.
        width, height = image.tag_v2[Tag.ImageWidth], image.tag_v2[Tag.ImageLength]
    return (height, width) if _orientation(image) in (5, 6, 7, 8) else (width, height)


def stated_white(image: Any) -> int | None:
    """The level of white, if the header gives one other than that of 8 or 16 full bits."""
    arguments = image.tile[0][3] if image.format == "PPM" else None
    if isinstance(arguments, tuple) and image.tile[0][0] == "ppm" and arguments[-1] != 65535:
        return int(arguments[-1])
    if isinstance(arguments, tuple) and image.mode == "I" and arguments[-1] != 65535:
        return 65535  # Pillow stretches a text PGM itself.
    return 4095 if image.format == "TIFF" and image.tag_v2.get(Tag.BitsPerSample) == (12,) else None


def decode(image: Any, mode: str) -> NDArray[Any]:
    """Upright pixels: in Pillow's 8-bit `mode`, or if the file is deeper as uint16 [H,W] or RGB [H,W,3].

    A PGM/PPM with a `stated_white` gives uint16 too. `mode` "P" gives a palette's indices.
    """
    # Both TIFF decoders turn the picture themselves.
    orientation = None if image.format == "TIFF" else _orientation(image)
    pixels: NDArray[Any]
    if image.format == "PPM" and image.tile[0][0] == "ppm":
        pixels = _read_netpbm(image)
    elif _is_deep_colour(image):
        pixels = _read_deep_colour(image)
    elif image.format == "JPEG" and image.mode == mode and (whole := _read_whole_jpeg(image)) is not None:
        pixels = whole
    elif image.mode.startswith("I"):
        inverted = image.format == "TIFF" and image.tag_v2.get(Tag.PhotometricInterpretation) == 0
        pixels = np.asarray(image).astype(np.uint16, copy=False)
        pixels = ~pixels if inverted else pixels
    else:
        if mode != "RGBA":
            image.info.pop("transparency", None)
        pixels = np.asarray(image if image.mode == mode else image.convert(mode))
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    down, across = (-1 if orientation in flips else 1 for flips in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return np.ascontiguousarray(pixels[::down, ::across])


def _read_whole_jpeg(image: Any) -> NDArray[np.uint8] | None:
    """Pillow's pixels without its copies. None if the file may be cut short, which OpenCV would hide."""
    # A file larger than its pixels holds something else too, and is not worth the memory.
    if image.fp.seek(0, os.SEEK_END) > 3 * image.width * image.height:
        return None
    image.fp.seek(0)
    content = image.fp.read()
    if not content.endswith(b"\xff\xd9"):
        return None
    kind = cv2.IMREAD_COLOR if image.mode == "RGB" else cv2.IMREAD_GRAYSCALE
    pixels = cv2.imdecode(np.frombuffer(content, np.uint8), kind | cv2.IMREAD_IGNORE_ORIENTATION)
    if pixels is None or pixels.shape[:2] != image.size[::-1]:
        return None
    return np.asarray(pixels if pixels.ndim == 2 else cv2.cvtColor(pixels, cv2.COLOR_BGR2RGB, pixels))


def _read_netpbm(image: Any) -> NDArray[np.uint16]:
    """A binary PGM/PPM whose white is not 255, on which Pillow spends seconds a frame."""
    _, _, offset, (_, white) = image.tile[0]
    shape = (image.height, image.width, 3)[: 3 if image.mode == "RGB" else 2]
    stored = np.empty(shape, ">u2" if white > 255 else "u1")
    image.fp.seek(offset)
    if image.fp.readinto(stored.data) < stored.nbytes:
        raise OSError("pixels are missing")
    if stored.max() > white:
        raise OSError(f"it holds values above its own white of {white}")
    return stored.astype(np.uint16)


def _is_deep_colour(image: Any) -> bool:
    """Whether the file has several 16-bit channels, of which Pillow would keep the high bytes only."""
    if image.mode not in ("RGB", "RGBA"):
        return False
    if image.format == "TIFF":
        return 16 in image.tag_v2.get(Tag.BitsPerSample, ())
    return image.format == "PNG" and ";16" in str(image.tile[0][3])


def _read_deep_colour(image: Any) -> NDArray[np.uint16]:
    if image.format == "TIFF" and image.tag_v2.get(Tag.PlanarConfiguration) == 2:
        # Neither decoder reads these, and both return noise rather than fail.
        raise ImageError(
            f"{image.fp.name}: stores 16-bit colour plane by plane, which cannot be read. "
            "Save it with interleaved channels."
        )
    if image.tell():
        raise ImageError(
            f"{image.fp.name}: only its first page of 16-bit colour can be read. Save one page a file."
        )
    image.fp.seek(0)
    decoded = cv2.imdecode(np.frombuffer(image.fp.read(), np.uint8), cv2.IMREAD_UNCHANGED)
    if decoded is None:
        raise OSError("its 16-bit colour cannot be decoded")
    return np.asarray(decoded[:, :, 2::-1], np.uint16)
