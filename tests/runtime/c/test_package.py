"""The library as a binary: its symbols and layout, its installation, and the header that it is built with."""

import ctypes
import re
import shutil
from importlib.metadata import version

import pytest

from normocc.benchmarks._research.hosts import c_binding
from normocc.runtime._imaging.frames import MAX_PIXELS
from normocc.runtime.card import FORMAT_VERSION
from normocc.runtime.detector import MAX_BATCH
from tests.runtime.c.tools import ROOT, SOURCE, cmake_build, run

HEADER = (SOURCE / "include/normocc.h").read_text()
FETCH = ROOT / "scripts/fetch-onnxruntime-header.sh"
CONSUMER = """
#include <normocc.h>
#include <stdio.h>
int main(int argc, char **argv) {
    normocc_detector *detector;
    printf("%s %s", normocc_version(), normocc_status_name(normocc_open(argv[argc - 1], NULL, &detector)));
    normocc_close(detector);
    return 0;
}
"""


def symbols(library, which):
    return {
        line.split()[-1].partition("@")[0] for line in run("nm", "-D", which, library).stdout.splitlines()
    }


def test_only_the_headers_functions_are_exported(build):
    assert symbols(build / "libnormocc.so", "--defined-only") == set(
        re.findall(r"\nNORMOCC_API [^(]*?(\w+)\(", HEADER)
    )


def test_it_links_nothing_that_prints_or_aborts_nor_onnx_runtime(build):
    used = symbols(build / "libnormocc.so", "--undefined-only")
    assert "dlopen" in used
    assert not used & {
        "abort",
        "exit",
        "__assert_fail",
        "printf",
        "fprintf",
        "puts",
        "perror",
        "stdout",
        "stderr",
    }
    dynamic = run("readelf", "-d", build / "libnormocc.so").stdout
    assert "[libnormocc.so.1]" in dynamic and not re.search("onnxruntime|stdc", dynamic)


def test_the_limits_are_pythons():
    assert f"NORMOCC_MAX_PIXELS {MAX_PIXELS} " in HEADER and f"NORMOCC_MAX_BATCH {MAX_BATCH} " in HEADER
    assert f"FORMAT_VERSION = {FORMAT_VERSION}," in (SOURCE / "src/card.h").read_text()


def test_the_abi_is_that_of_the_first_release(build, tmp_path):
    statuses = "NULL_POINTER OPTION SIZE STRIDE PIXEL_FORMAT FILE DAMAGED_MODEL FOREIGN_MODEL NEWER_MODEL"
    statuses += " NO_RUNTIME NO_PROVIDER RUNTIME REFERENCE NOT_FINITE OUT_OF_MEMORY"
    facts = [f"NORMOCC_ERROR_{name} == {value}" for value, name in enumerate(statuses.split(), 1)]
    facts += [f"NORMOCC_{name.upper()} == {value}" for value, name in enumerate(c_binding.FORMATS) if name]
    providers = [name.upper().replace("-", "_") for name in c_binding.PROVIDERS]
    facts += [f"NORMOCC_PROVIDER_{name} == {value}" for value, name in enumerate(providers)]
    for layout in (c_binding.Options, c_binding.Info, c_binding.Frame, c_binding.Result):
        name = f"normocc_{layout.__name__.lower()}"
        facts.append(f"sizeof({name}) == {ctypes.sizeof(layout)}")
        facts += [
            f"offsetof({name}, {field}) == {getattr(layout, field).offset}" for field, _ in layout._fields_
        ]
    # What was added since lies past the first release's ends.
    facts += ["offsetof(normocc_options, openvino) == 48", "offsetof(normocc_info, openvino_version) == 80"]
    source = tmp_path / "abi.c"
    source.write_text(
        "#include <normocc.h>\n" + "".join(f'_Static_assert({fact}, "{fact}");\n' for fact in facts)
    )
    assert run("cc", "-fsyntax-only", f"-I{SOURCE}/include", source).stderr == ""


@pytest.fixture(scope="module")
def prefix(build, tmp_path_factory):
    """An installation that was moved afterwards."""
    folder = tmp_path_factory.mktemp("install")
    run("cmake", "--install", build, "--prefix", folder / "first")
    return (folder / "first").rename(folder / "moved")


def test_the_installed_command_finds_its_library(prefix, tiny_graph, tmp_path):
    (tmp_path / "a.pgm").write_text("P2 1 1 255 128")
    assert '"score": 0.0,' in run(prefix / "bin/normocc-score", tiny_graph, tmp_path / "a.pgm").stdout


def test_a_cmake_project_finds_the_package(prefix, tiny_graph, tmp_path):
    (tmp_path / "main.c").write_text(CONSUMER)
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.16)\nproject(line C)\nfind_package(normocc 0.1 REQUIRED)\n"
        "add_executable(line main.c)\ntarget_link_libraries(line normocc::normocc)\n"
    )
    folder = cmake_build(tmp_path, tmp_path / "build", f"-DCMAKE_PREFIX_PATH={prefix}")
    assert run(folder / "line", tiny_graph).stdout == f"{version('normocc')} NORMOCC_OK"


def test_a_c99_program_builds_with_pkg_config(prefix, tiny_graph, tmp_path):
    if not shutil.which("pkg-config"):
        pytest.skip("pkg-config is not installed")
    folder = next(prefix.rglob("pkgconfig"))
    flags = run("pkg-config", "--cflags", "--libs", "normocc", PKG_CONFIG_PATH=folder).stdout.split()
    (tmp_path / "main.c").write_text(CONSUMER)
    run("cc", "-std=c99", "-pedantic-errors", "-Wall", "-Wextra", "-Werror", "main.c", *flags, cwd=tmp_path)
    assert run(tmp_path / "a.out", tiny_graph, LD_LIBRARY_PATH=folder.parent).stdout.endswith(" NORMOCC_OK")


def test_a_header_that_is_there_is_not_downloaded_again(header, tmp_path):
    (tmp_path / "onnxruntime_c_api.h").write_text("kept")
    assert run(FETCH, tmp_path, NORMOCC_APT_SOURCES=tmp_path / "absent").stdout == f"{tmp_path}\n"


def test_a_failed_download_says_how_to_give_the_header(header, tmp_path):
    (tmp_path / "empty.sources").write_text(
        f"Types: deb\nURIs: file:{tmp_path}\nSuites: x\nComponents: main\n"
    )
    for sources in ("absent", "empty.sources"):
        done = run(FETCH, tmp_path / "header", code=1, NORMOCC_APT_SOURCES=tmp_path / sources)
        assert done.stdout == "" and "-DONNXRUNTIME_INCLUDE_DIR=" in done.stderr
        assert not list(tmp_path.glob("header/*"))
