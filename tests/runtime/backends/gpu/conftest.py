import gc

import pytest

from tests import gpu_doubles


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NORMOCC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def install(monkeypatch):
    """Installs the TensorRT doubles. The test then fails if it breaks a rule or leaves anything behind."""
    machines = []

    def install(*arguments, **keywords):
        machines.append(gpu_doubles.install(monkeypatch, *arguments, **keywords))
        return machines[-1]

    yield install
    if any(machine.problems() for machine in machines):
        gc.collect()
    gpu_doubles.forget_libraries()
    assert [problem for machine in machines for problem in machine.problems()] == []


@pytest.fixture
def gpu(install):
    return install()
