"""Running compilers and the programs that they make."""

import os
import subprocess
from pathlib import Path

import onnxruntime

ROOT = Path(__file__).parents[3]
SOURCE = ROOT / "runtime/c"
TESTS = ROOT / "tests/runtime/c"
ONNXRUNTIME = Path(onnxruntime.__file__).parent / "capi"


def run(*command, code=0, cwd=None, **variables):
    """Run a command with these environment variables changed (None removes one), and check its exit code."""
    environment = {name: str(value) for name, value in (os.environ | variables).items() if value is not None}
    done = subprocess.run(
        list(map(str, command)),
        capture_output=True,
        text=True,
        errors="replace",
        env=environment,
        cwd=cwd,
        timeout=600,
    )
    assert done.returncode == code, done.stdout[-3000:] + done.stderr[-3000:]
    return done


def cmake_build(source, folder, *options, target="all", **variables):
    run("cmake", "-S", source, "-B", folder, *options, **variables)
    run("cmake", "--build", folder, "--parallel", os.cpu_count() or 2, "--target", target)
    return folder
