"""Pictures as cameras hand them over, written from the formats' definitions."""

import numpy as np

ACROSS, DOWN = np.meshgrid(np.arange(96), np.arange(64))
RAMPS = np.dstack([40 + 2 * ACROSS, 220 - 2 * DOWN, 30 + ACROSS + DOWN]).astype(np.uint8)
PATTERNS = {"rg": "rggb", "gr": "grbg", "gb": "gbrg", "bg": "bggr"}


def mosaic(rgb, pattern):
    raw = np.empty(rgb.shape[:2], rgb.dtype)
    for place, colour in enumerate(PATTERNS[pattern]):
        cells = np.s_[place // 2 :: 2, place % 2 :: 2]
        raw[cells] = rgb[:, :, "rgb".index(colour)][cells]
    return raw


def packed(samples, bits, packing):
    if packing == "packed":
        first, second = samples[:, ::2], samples[:, 1::2]
        step = 2 ** (bits - 8)
        triples = np.dstack([first // step, 16 * (second % step) + first % step, second // step])
        return triples.astype(np.uint8).reshape(len(samples), -1)
    stream = (samples[:, :, None] >> np.arange(bits) & 1).reshape(len(samples), -1)
    return np.packbits(stream, axis=1, bitorder="little")


def yuv(rgb, layout, is_full_range):
    luma = rgb @ [0.299, 0.587, 0.114]
    blue, red = (rgb[:, :, 2] - luma) / 1.772, (rgb[:, :, 0] - luma) / 1.402
    if not is_full_range:
        luma, blue, red = 16 + luma * 219 / 255, blue * 224 / 255, red * 224 / 255
    chroma = 128 + np.dstack([blue[:, ::2], red[:, ::2]]).reshape(luma.shape)
    planes = {"yuyv": lambda: np.dstack([luma, chroma]), "uyvy": lambda: np.dstack([chroma, luma])}
    return planes.get(layout, lambda: np.vstack([luma, chroma[::2]]))().round().clip(0, 255).astype(np.uint8)


def as_camera(rgb, form):
    """RGB uint8 [H,W,3] in a format of `_camera.FORMATS`."""
    if form.layout in ("yuyv", "uyvy", "nv12"):
        return yuv(rgb, form.layout, form.is_full_range)
    if form.layout in ("rgb", "bgr"):
        return np.ascontiguousarray(rgb[:, :, :: 1 if form.layout == "rgb" else -1])
    plane = rgb[:, :, 1] if form.layout == "mono" else mosaic(rgb, form.layout)
    samples = np.rint(plane * ((2**form.bits - 1) / 255)).astype(np.uint8 if form.bits == 8 else np.uint16)
    return packed(samples, form.bits, form.packing) if form.packing else samples
