"""Compare libnormocc with the Python runtime, both on one backend."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
from numpy.typing import NDArray

from normocc.benchmarks._research.hosts.c_binding import PROVIDERS, CDetector, as_frame
from normocc.benchmarks._research.results import add_results, results_option
from normocc.benchmarks.report.text import figure, text_table
from normocc.benchmarks.speed.latency import Schedule, clocked, interleave, median
from normocc.benchmarks.speed.stages import noise_frame
from normocc.runtime import Detector, NormoccError
from normocc.runtime._cli import params
from normocc.runtime._cli.command import Arguments, Group, command, run
from normocc.runtime._cli.console import progress
from normocc.runtime._imaging.frames import MONO_BITS, PIXEL_FORMATS
from normocc.runtime._imaging.images import find_images, read_image
from normocc.runtime._imaging.resize import resize
from normocc.runtime._system.conditions import machine_conditions

Rows = Iterator[list[str]]
_FIVE_MEGAPIXELS = (2448, 2048)


def in_format(rgb: NDArray[np.uint8], pixel_format: str) -> NDArray[Any]:
    """uint8 [H,W,3] as a camera of that format would give it. Mono is green, with red for the low bits."""
    if bits := MONO_BITS.get(pixel_format):
        deep = (rgb[:, :, 1].astype(np.uint16) << 8 | rgb[:, :, 0]) >> (16 - bits)
        return deep.astype(np.uint8 if bits == 8 else np.uint16)
    order = {"r": 0, "g": 1, "b": 2, "a": 1}
    return np.ascontiguousarray(rgb[:, :, [order[letter] for letter in pixel_format]])


def _timed_pair(
    label: str, in_c: Callable[[], object], in_python: Callable[[], object], seconds: float
) -> list[str]:
    samples = interleave({"c": clocked(in_c), "python": clocked(in_python)}, Schedule(seconds))
    c_ms, python_ms = median(samples["c"]), median(samples["python"])
    return [label, figure(c_ms), figure(python_ms), f"{c_ms / python_ms:.2f}"]


def _latency(c: CDetector, python: Detector, arguments: Arguments) -> Rows:
    yield ["BGR frame to score and map", "C p50 ms", "Python p50 ms", "C / Python"]

    def in_python(pixels: NDArray[np.uint8]) -> object:
        return python(pixels, "bgr").anomaly_map

    for width, height in ((900, 900), _FIVE_MEGAPIXELS):
        pixels = noise_frame((width, height))
        in_c = partial(c.score, as_frame(pixels, "bgr", np.empty((height, width), np.float32)))
        yield _timed_pair(f"{width}x{height}", in_c, partial(in_python, pixels), arguments.seconds)


def _resize(c: CDetector, python: Detector, arguments: Arguments) -> Rows:
    yield ["Frame to {}x{} RGB".format(*python.card.input_size), "C p50 ms", "Python p50 ms", "C / Python"]
    cases = [(_FIVE_MEGAPIXELS, name) for name in ("mono8", "mono12", "bgr", "bgra")]
    for (width, height), name in [*cases, ((2449, 2047), "bgr")]:
        pixels = in_format(noise_frame((width, height)), name)
        in_c, in_python = partial(c.prepare, as_frame(pixels, name)), partial(python.prepare, pixels, name)
        yield _timed_pair(f"{width}x{height} {name}", in_c, in_python, arguments.seconds)


def _parity(c: CDetector, python: Detector, arguments: Arguments) -> Rows:
    yield ["Largest difference, as a share of the score", "Frames", "Score", "Map"]
    for path in find_images(arguments.images):
        whole = read_image(path, python.card.depth)
        whole = whole if whole.ndim == 3 else np.dstack([whole] * 3)
        errors = []
        for rgb, name in itertools.product((whole, resize(whole, (1063, 517))), PIXEL_FORMATS):
            pixels, anomaly_map = in_format(rgb, name), np.empty(rgb.shape[:2], np.float32)
            result, expected = c.score(as_frame(pixels, name, anomaly_map)), python(pixels, name)
            differences = abs(result.score - expected.score), np.abs(anomaly_map - expected.anomaly_map).max()
            errors.append(np.divide(differences, expected.score or 1))
        yield [path.name, str(len(errors)), *(f"{error:.1e}" for error in np.max(errors, axis=0))]


def _memory(c: CDetector, python: Detector, arguments: Arguments) -> Rows:
    yield ["Frames scored", "Resident MB"]
    width, height = python.card.frame_size
    frame = as_frame(noise_frame((width, height)), "bgr", np.empty((height, width), np.float32))
    marks = {max(1, arguments.frames // share) for share in (100, 10, 2, 1)}
    for count in progress(range(1, arguments.frames + 1), "Scoring", unit="frame"):
        c.score(frame)
        if count in marks:
            kilobytes = int(Path("/proc/self/status").read_text().partition("VmRSS:")[2].split()[0])
            yield [str(count), f"{kilobytes * 1024 / 1e6:.1f}"]


def _compare(measure: Callable[[CDetector, Detector, Arguments], Rows], arguments: Arguments) -> int:
    with (
        Detector(arguments.model, arguments.backend, threads=arguments.threads) as python,
        CDetector(arguments.library, arguments.model, python.backend, threads=arguments.threads or 0) as c,
    ):
        library = "OpenVINO" if c.info.openvino_version else "ONNX Runtime"
        version, package = (
            (c.info.openvino_version or c.info.onnxruntime_version).decode(),
            library.lower().replace(" ", ""),
        )
        if version != python.engine.conditions().get(package, version):
            raise NormoccError(
                f"The C library loaded {library} {version}, which is not Python's release. "
                f"Set NORMOCC_{package.upper()} to this Python environment."
            )
        rows = list(measure(c, python, arguments))
    print(text_table(rows))
    machine, threads = machine_conditions(), arguments.threads or "auto"
    print(f"{machine['cpu']}, {machine['cpu_cores']} cores, {library} {version}, threads: {threads}")
    add_results(arguments.output, rows)
    return 0


_FILES = "build/libnormocc.so part.onnx"
_seconds = click.option("--seconds", type=params.POSITIVE, default=3.0, help="for each figure")


@command("latency", f"{_FILES} latency")
@_seconds
def _latency_command(arguments: Arguments) -> int:
    """From end to end."""
    return _compare(_latency, arguments)


@command("resize", f"{_FILES} resize")
@_seconds
def _resize_command(arguments: Arguments) -> int:
    """Of 5-megapixel frames."""
    return _compare(_resize, arguments)


@command("parity", f"{_FILES} parity frames/")
@click.argument("images")
def _parity_command(arguments: Arguments) -> int:
    """On a folder of images, in every pixel format."""
    return _compare(_parity, arguments)


@command("memory", f"{_FILES} memory")
@click.option("--frames", type=params.COUNT, default=10_000, show_default=True)
def _memory_command(arguments: Arguments) -> int:
    """Over many frames; Linux only."""
    return _compare(_memory, arguments)


@click.group(
    "python -m normocc.benchmarks.hosts.c_library",
    cls=Group,
    commands=[_latency_command, _resize_command, _parity_command, _memory_command],
    example=f"{_FILES} latency",
)
@click.argument("library")
@click.argument("model")
@params.threads
@click.option("--backend", type=click.Choice(PROVIDERS), default="cpu", help="of both (default: cpu)")
@results_option
def _group(**_: object) -> None:
    """Compare LIBRARY, the path of libnormocc.so, with the Python runtime on a graph from normocc-export."""


def main(argv: Sequence[str] | None = None, name: str | None = None) -> int:
    return run(_group, argv, name)


if __name__ == "__main__":
    raise SystemExit(main())
