import logging

import pytest

from normocc.runtime import Detector
from normocc.runtime._backends import advice
from tests.tiny_graph import edit_card


@pytest.fixture
def machine(monkeypatch, caplog):
    def become(flags, has_openvino=True, kind="x86_64"):
        monkeypatch.setattr(advice, "cpu_flags", lambda: frozenset(flags.split()))
        monkeypatch.setattr(advice, "find_spec", lambda _: has_openvino)
        monkeypatch.setattr(advice.platform, "machine", lambda: kind)

    monkeypatch.setattr(advice, "_say", advice.cache(advice._say.__wrapped__))
    caplog.set_level(logging.INFO, "normocc")
    return become


@pytest.mark.parametrize(
    ("cpu", "use", "level", "words"),
    [
        (("avx2", False), ("cpu", True, "fp32"), "WARNING", "pip install openvino"),
        (("avx2",), ("cpu", False, "fp32"), "INFO", "--backend auto"),
        (("avx512_bf16",), ("openvino", False, "fp16"), "INFO", "--backend auto"),
        (("avx_vnni",), ("openvino", True, "fp32"), "INFO", "--int8 --calibration"),
        (("avx2",), ("openvino", True, "int8"), "WARNING", "INT8 can be slower"),
        (("avx2",), ("openvino", True, "fp32"), None, ""),
        (("avx512_vnni",), ("openvino", True, "int8"), None, ""),
        (("",), ("openvino", True, "int8"), None, ""),
        (("avx2", False), ("tensorrt", True, "int8"), None, ""),
        (("", False, "aarch64"), ("cpu", True, "fp32"), None, ""),
    ],
)
def test_something_faster_is_named_once_with_its_command(machine, caplog, cpu, use, level, words):
    machine(*cpu)
    advice.advise(*use)
    advice.advise(*use)
    assert [(each.levelname, words in each.message) for each in caplog.records] == [(level, True)] * bool(
        level
    )


def test_it_is_said_as_the_model_loads(machine, tiny_graph, caplog):
    machine("avx2")
    Detector(edit_card(tiny_graph, precision="int8"), "cpu")
    assert "no VNNI" in caplog.text
