"""normocc-score and the other examples, run as their users run them."""

import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from normocc.runtime._archive import command as infer
from tests.runtime.c.tools import ROOT, SOURCE, run
from tests.tiny_graph import write_tiny_graph


def write_pnm(path, magic, maximum, peak=None):
    channels = 3 if magic in ("P3", "P6") else 1
    samples = np.random.default_rng(0).integers(0, (peak or maximum) + 1, (61, 97 * channels))
    if magic in ("P2", "P3"):
        body = " ".join(map(str, samples.ravel())).encode()
    else:
        body = samples.astype(">u2" if maximum > 255 else "u1").tobytes()
    path.write_bytes(f"{magic}\n# a comment\n97 61\n{maximum}\n".encode() + body)
    return path


@pytest.fixture
def python_lines(capsys):
    def lines(*arguments):
        infer.main([*map(str, arguments), "--json", "--backend", "cpu"])
        return capsys.readouterr().out.splitlines()

    return lines


@pytest.mark.parametrize("bit_depth", [None, 12])
def test_score_prints_what_infer_prints(sanitized, python_lines, tmp_path, bit_depth):
    graph = write_tiny_graph(tmp_path / "a.onnx", bit_depth=bit_depth, threshold=1 / 3)
    files = [
        write_pnm(
            tmp_path / f"{magic}-{maximum}.pnm",
            magic,
            maximum,
            4095 if bit_depth and maximum == 65535 else None,
        )
        for magic, maxima in [
            ("P5", (63, 255, 1023, 4095, 65535)),
            ("P6", (63, 255, 4095, 65535)),
            ("P2", (255, 1023)),
            ("P3", (255,)),
        ]
        for maximum in maxima
    ]
    done = run(sanitized / "normocc-score", graph, *files, "--backend", "cpu")
    assert done.stdout.splitlines() == python_lines(graph, *files)
    assert "warning" not in done.stderr


def test_score_writes_any_path_as_infer_does(sanitized, python_lines, tiny_graph, tmp_path):
    names = [
        "检测 é 🔩",
        'a"b\\c\n\t\x01\x7f',
        os.fsdecode(b"\xe9 \xff\xc0\xaf\xed\xa0\x80\xf4\x90\x80\x80\xe6\xa3"),
    ]
    files = [write_pnm(tmp_path / name, "P6", 255) for name in names]
    lines = run(
        sanitized / "normocc-score", tiny_graph, *files, "--threshold", "2", "--backend", "cpu"
    ).stdout
    assert [json.loads(line)["path"] for line in lines.splitlines()] == list(map(str, files))
    assert lines.splitlines()[:2] == python_lines(tiny_graph, *files[:2], "--threshold", "2")


def test_a_bad_file_is_an_error_line_and_the_rest_go_on(sanitized, tmp_path):
    graph = write_tiny_graph(tmp_path / "a.onnx", bit_depth=10)
    good = write_pnm(tmp_path / "good.ppm", "P6", 255)
    causes = {tmp_path / "absent": "no such file", tmp_path: "not a readable file"}
    for content, cause in [
        (b"", "is empty"),
        (b"\x89PNG", "not a PGM or PPM"),
        (good.read_bytes()[:-1], "truncated"),
        (b"P5 2 1 65535\n\0\0\0", "truncated"),
        (b"P5 1 1 0\n\0", "damaged"),
        (b"P5 1 1 65535\n\4\0", "bit depth"),
        (b"P5 0 1 255\n", "limits"),
        (b"P6 99999999999 99999999999 255\n", "limits"),
    ]:
        path = tmp_path / f"{len(causes)}.pnm"
        path.write_bytes(content)
        causes[path] = cause
    *rows, last = map(
        json.loads, run(sanitized / "normocc-score", graph, *causes, good, code=1).stdout.splitlines()
    )
    for row, (path, cause) in zip(rows, causes.items(), strict=True):
        assert (
            list(row) == ["path", "error"] and row["error"].startswith(f"{path}: ") and cause in row["error"]
        )
    assert last["path"] == str(good) and 0 < last["score"] < 1


def test_under_a_memory_cap_a_large_frame_works_and_a_larger_one_fails_alone(build, tiny_graph, tmp_path):
    files = [tmp_path / "colour.ppm", tmp_path / "grey.pgm"]
    for path, start in zip(files, (b"P6 16000 10000 255\n", b"P5 10000 10000 255\n"), strict=True):
        path.write_bytes(start)
        os.truncate(path, len(start) + 480_000_000)
    capped = ["sh", "-c", 'ulimit -d 400000 && exec "$@"', "sh", build / "normocc-score", "--threads", "1"]
    colour, grey = map(
        json.loads, run(*capped, "--backend", "cpu", tiny_graph, *files, code=1).stdout.splitlines()
    )
    assert "does not fit in memory" in colour["error"] and grey["score"] == pytest.approx(1)


def test_score_warns_of_an_undeclared_depth_and_an_unusual_shape(sanitized, tmp_path):
    graph = write_tiny_graph(tmp_path / "a.onnx", frame_size=(60, 200))
    messages = run(
        sanitized / "normocc-score", graph, write_pnm(tmp_path / "a.pgm", "P5", 65535, 4095)
    ).stderr
    assert "--bit-depth" in messages and "97x61, is far from the training frames' 60x200" in messages


def test_score_exit_codes(sanitized, tiny_graph, tmp_path):
    score, frame = sanitized / "normocc-score", write_pnm(tmp_path / "a.ppm", "P6", 255)
    assert run(score, "--help").stdout.startswith("usage:")
    options = [
        ["--backend", "npu"],
        ["--threshold", "nan"],
        ["--threads", "0"],
        ["--threads"],
        ["--maps", "x"],
    ]
    for arguments in [[], [tiny_graph], *([tiny_graph, frame, *option] for option in options)]:
        done = run(score, *arguments, code=2)
        assert done.stdout == "" and done.stderr.startswith("usage:")
    done = run(score, frame, tiny_graph, code=1)
    assert done.stdout == "" and done.stderr.startswith(f"error: {frame}: is not an ONNX file")
    assert (
        "cannot be written"
        in run("sh", "-c", '"$@" >/dev/full', "sh", score, tiny_graph, frame, code=1).stderr
    )


def test_the_camera_loop_rejects_the_spotted_parts(build, tiny_graph):
    printed = run(build / "normocc-camera-loop", tiny_graph, 10).stdout
    rejects = re.findall(r"part (\d+): rejected, .* worst at \((\d+), (\d+)\)", printed)
    assert [part for part, _, _ in rejects] == ["5", "10"]
    for (_, x, y), left in zip(rejects, (57, 38), strict=True):
        assert left <= int(x) < left + 8 and 21 <= int(y) < 29
    assert "10 of 10 parts scored" in printed


@pytest.mark.parametrize("language", ["C++", "C#"])
def test_the_wrappers_score_and_throw(build, tmp_path, language):
    command = [build / "normocc-raii"]
    if language == "C#":
        if not shutil.which("mcs"):
            pytest.skip("Mono is not installed")
        command = ["mono", build / "inspect.exe"]
        # Mono's own assemblies have calls that .NET Framework lacks.
        frameworks = [
            each for each in (Path("/usr/lib/mono/4.8-api"), ROOT / "build/4.8-api") if each.is_dir()
        ]
        sdk = [f"-sdk:{each}" for each in frameworks[:1]]
        run("mcs", *sdk, "-warnaserror", *SOURCE.glob("examples/*.cs"), f"-out:{command[1]}")
    graph = write_tiny_graph(tmp_path / "检测 é.onnx")
    good, bad, worst = map(str.split, run(*command, graph, LC_ALL="C.UTF-8").stdout.splitlines())
    assert (good, bad[0], float(bad[1])) == (["pass", "0"], "reject", pytest.approx(127 / 128))
    assert int(worst[2]) < 24 and int(worst[3]) < 16
    absent = tmp_path / "没有.onnx"
    assert run(*command, absent, code=1, LC_ALL="C.UTF-8").stderr.startswith(
        f"NORMOCC_ERROR_FILE: {absent}: "
    )
