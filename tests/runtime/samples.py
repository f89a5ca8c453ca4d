"""Frames for the runtime's tests, and writers for the files that Pillow cannot write."""

import struct
import subprocess
import sys
import textwrap
import zlib
from pathlib import Path

import cv2
import numpy as np
from PIL import Image


def noise(width=96, height=64, channels=3, seed=0):
    shape = (height, width, channels) if channels else (height, width)
    return np.random.default_rng(seed).integers(0, 256, shape, np.uint8)


def part(defect=False, width=96, height=64):
    """A frame that the tiny graph passes, or with `defect` rejects for a blot at x 60-75, y 20-31."""
    frame = np.full((height, width, 3), (140, 128, 120), np.uint8)
    if defect:
        frame[20:32, 60:76] = 255
    return frame


def save(path, pixels, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path, **options)
    return path


def deepen(pixels, bits=16):
    """The same picture as uint16 data of `bits` bits."""
    return np.rint(pixels * ((2**bits - 1) / 255)).astype(np.uint16)


def exif(orientation):
    tags = Image.Exif()
    tags[274] = orientation
    return tags


def _chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def write_png(path, pixels, orientation=None, late_exif=False, claim=None):
    """8 or 16 bits, 1 to 4 channels. `claim` is a false size for the header."""
    height, width = pixels.shape[:2]
    colour_type = {1: 0, 2: 4, 3: 2, 4: 6}[pixels.size // (width * height)]
    rows = b"".join(b"\0" + row.astype(f">u{pixels.itemsize}").tobytes() for row in pixels)
    header = struct.pack(">IIBBBBB", *(claim or (width, height)), 8 * pixels.itemsize, colour_type, 0, 0, 0)
    chunks = [_chunk(b"IHDR", header), _chunk(b"IDAT", zlib.compress(rows)), _chunk(b"IEND", b"")]
    if orientation:
        chunks.insert(2 if late_exif else 1, _chunk(b"eXIf", exif(orientation).tobytes()[6:]))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(chunks))
    return path


def write_tiff(path, pixels, order="<", deflate=False, tags=None, strips=None):
    """Any type and byte order. `tags` replaces tags by number, and `strips` the pixels' bytes."""
    height, width = pixels.shape[:2]
    channels = pixels.size // (width * height)
    strips = strips or [pixels.astype(pixels.dtype.newbyteorder(order)).tobytes()]
    strips = [zlib.compress(strip) if deflate else strip for strip in strips]
    body = b"".join(strips)
    body += b"\0" * (len(body) % 2)
    values = {
        256: [width],
        257: [height],
        258: [8 * pixels.itemsize] * channels,
        259: [8 if deflate else 1],
        262: [2 if channels > 2 else 1],
        273: [8 + sum(map(len, strips[:index])) for index in range(len(strips))],
        277: [channels],
        278: [height],
        279: [len(strip) for strip in strips],
        339: [{"u": 1, "i": 2, "f": 3}[pixels.dtype.kind]] * channels,
        **({338: [2]} if channels == 4 else {}),
        **(tags or {}),
    }
    entries = b""
    for tag, numbers in sorted(values.items()):
        kind, code = (4, "I") if tag in (273, 279) else (3, "H")
        packed = struct.pack(f"{order}{len(numbers)}{code}", *numbers)
        if len(packed) > 4:
            packed, body = struct.pack(order + "I", 8 + len(body)), body + packed
        entries += struct.pack(order + "HHI", tag, kind, len(numbers)) + packed.ljust(4, b"\0")
    header = (b"II" if order == "<" else b"MM") + struct.pack(order + "HI", 42, 8 + len(body))
    path.write_bytes(header + body + struct.pack(order + "H", len(values)) + entries + bytes(4))
    return path


def write_netpbm(path, pixels, white, text=False):
    magic = (2 if text else 5) + (pixels.ndim == 3)
    stored = pixels.astype(">u2" if white > 255 else "u1")
    body = " ".join(map(str, stored.ravel())).encode() if text else stored.tobytes()
    path.write_bytes(f"P{magic}\n# camera 1\n{pixels.shape[1]} {pixels.shape[0]}\n{white}\n".encode() + body)
    return path


def python(code, *arguments, **options):
    """Run `code` in a new process."""
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False, **options)


def pretend_installed(folder, versions):
    """With `folder` on the path, these distributions read as installed."""
    for name, version in versions.items():
        info = folder / f"{name.replace('-', '_')}-{version}.dist-info"
        info.mkdir(parents=True)
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")


def write_video(path, frames, codec="MJPG"):
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*codec), 10, frames[0].shape[1::-1])
    for frame in frames:
        writer.write(frame[:, :, ::-1].copy())
    writer.release()
    return path


GRAPH = Path(__file__).parents[1] / "fixtures/format1/fast-tiled.onnx"
