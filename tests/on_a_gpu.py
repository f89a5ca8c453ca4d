"""`pytest -m gpu`: it collects only what this install can import, and fails if no test met a GPU."""

from importlib.util import find_spec
from pathlib import Path

import pytest

_NEEDS = {
    "test_hardware.py": (),
    "runtime/_backends/gpu/test_gpu_contract.py": ("onnx", "onnxruntime"),
    "runtime/c/test_parity.py": ("torch", "hypothesis"),
    "train/test_devices.py": ("torch",),
}


def _is_asked(config):
    return config.option.markexpr == "gpu"


def pytest_ignore_collect(collection_path, config):
    files = [Path(__file__).parent / name for name, needs in _NEEDS.items() if all(map(find_spec, needs))]
    return (_is_asked(config) and not any(each.is_relative_to(collection_path) for each in files)) or None


def pytest_sessionfinish(session, exitstatus):
    config = session.config
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    has_run = reporter and exitstatus == pytest.ExitCode.OK and not config.option.collectonly
    if _is_asked(config) and has_run and not reporter.stats.get("passed"):
        reporter.write_line("\nNo test ran on a GPU. To see why, run: normocc-check part.onnx", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
