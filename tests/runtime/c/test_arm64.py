"""The library on a Jetson's CPU: cross-compiled, and run under QEMU."""

import itertools
import json
import shutil

import numpy as np
import pytest

from normocc.benchmarks._research.hosts.c_binding import FORMATS
from normocc.benchmarks._research.hosts.c_library import in_format
from normocc.runtime import Detector
from normocc.runtime._imaging.frames import check_frame, to_input
from normocc.runtime._imaging.images import read_image
from normocc.runtime._imaging.levels import as_counts
from tests.runtime.c.tools import ROOT, SOURCE, TESTS, cmake_build, run
from tests.tiny_graph import write_tiny_graph

COMPILER, QEMU = "aarch64-linux-gnu-gcc", ("qemu-aarch64-static", "-L", "/usr/aarch64-linux-gnu")
ONNXRUNTIME = ROOT / "build/arm64/onnxruntime/capi"
GRAPHS = sorted((ROOT / "tests/fixtures").glob("format*/*.onnx"))
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def arm64(header, tmp_path_factory):
    if not (shutil.which(COMPILER) and shutil.which(QEMU[0]) and ONNXRUNTIME.is_dir()):
        pytest.skip(
            "it needs Debian's gcc-aarch64-linux-gnu and qemu-user-static, and scripts/fetch-arm64.sh"
        )
    options = {
        "CMAKE_SYSTEM_NAME": "Linux",
        "CMAKE_SYSTEM_PROCESSOR": "aarch64",
        "CMAKE_C_COMPILER": COMPILER,
        "CMAKE_C_FLAGS": "-Werror",
        "ONNXRUNTIME_INCLUDE_DIR": header,
        "NORMOCC_ONNXRUNTIME": ONNXRUNTIME,
        "NORMOCC_WITH_TENSORRT": "OFF",
    }
    given = (f"-D{name}={value}" for name, value in options.items())
    return cmake_build(SOURCE, tmp_path_factory.mktemp("arm64"), *given, target="normocc-score")


@pytest.mark.parametrize("graph", GRAPHS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_stored_graph_scores_as_in_python(arm64, graph, tmp_path):
    detector = Detector(graph, "cpu")
    frame = as_counts(read_image(min(graph.parent.glob("*.png"))), detector.card.levels)
    head = f"P6 {frame.shape[1]} {frame.shape[0]} {np.iinfo(frame.dtype).max}\n"
    (tmp_path / "frame.ppm").write_bytes(
        head.encode() + frame.astype(frame.dtype.newbyteorder(">")).tobytes()
    )
    done = run(
        *QEMU, arm64 / "normocc-score", graph, tmp_path / "frame.ppm", "--threads", 1, VIRTUAL_ENV=None
    )
    tolerance = 1e-4 if detector.card.precision == "fp32" else detector.card.tolerance
    assert json.loads(done.stdout)["score"] == pytest.approx(detector(frame).score, rel=tolerance)


def test_the_neon_resize_gives_pythons_bytes(arm64, tmp_path):
    library, target = arm64 / "libnormocc.so", (61, 37)
    assert "__ARM_NEON" in run(COMPILER, "-dM", "-E", "-xc", "/dev/null").stdout  # It selects those loops.
    run(
        COMPILER,
        f"-I{SOURCE}/include",
        TESTS / "prepare.c",
        library,
        f"-Wl,-rpath,{arm64}",
        "-o",
        tmp_path / "prepare",
    )
    sizes, expected = [(976, 592), (977, 591), (122, 74), (61, 37), (150, 9), (7, 300), (1, 1)], []
    with open(tmp_path / "frames", "wb") as file:
        for (width, height), name in itertools.product(sizes, FORMATS[1:]):
            pixels = in_format(
                np.random.default_rng(width).integers(0, 256, (height, width, 3), np.uint8), name
            )
            file.write(
                np.int32([width, height, pixels[0].nbytes, FORMATS.index(name)]).tobytes() + pixels.tobytes()
            )
            expected.append(to_input(check_frame(pixels, name), target, name))
    graph = write_tiny_graph(tmp_path / "a.onnx", target)
    run(*QEMU, tmp_path / "prepare", graph, tmp_path / "frames", tmp_path / "inputs", VIRTUAL_ENV=None)
    assert (tmp_path / "inputs").read_bytes() == np.stack(expected).tobytes()
