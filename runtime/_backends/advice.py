"""Saying, once in a process, when a faster backend or precision is to be had. c/src/advice.c does so in C."""

import logging
import platform
from functools import cache
from importlib.util import find_spec
from pathlib import Path

log = logging.getLogger("normocc")

ON_CPU = ("cpu", "openvino", "openvino-bf16")
ON_GPU = ("tensorrt", "tensorrt-rtx", "cuda")
_VNNI = {"avx512_vnni", "avx_vnni", "amx_int8"}
_BF16 = {"avx512_bf16", "amx_bf16"}


@cache
def cpu_flags() -> frozenset[str]:
    """What an x86 CPU can do, in Linux's words. Empty where that is not known."""
    try:
        lines = Path("/proc/cpuinfo").read_text(errors="replace").splitlines()
    except OSError:
        return frozenset()
    return frozenset(next((line for line in lines if line.startswith("flags")), "").split()[2:])


def has_vnni() -> bool:
    return bool(cpu_flags() & _VNNI)


def has_bf16() -> bool:
    return bool(cpu_flags() & _BF16)


@cache
def _say(level: int, message: str) -> None:
    log.log(level, "%s", message)


def advise(backend: str, is_auto: bool, precision: str) -> None:
    """`precision` is the graph's. A loss that the user did not choose is a warning; the rest are hints."""
    if backend not in ON_CPU or platform.machine().lower() not in ("x86_64", "amd64"):
        return
    if "int8" in precision and cpu_flags() and not has_vnni():
        _say(
            logging.WARNING,
            "This CPU has no VNNI instructions, so INT8 can be slower than FP32. For this machine, run: "
            "normocc-export part.safetensors -o part.onnx",
        )
    if backend == "cpu" and not find_spec("openvino"):
        level = logging.WARNING if is_auto else logging.INFO
        _say(level, "OpenVINO is faster on this CPU, and is not installed. Run: pip install openvino")
    elif not is_auto and (backend == "cpu" or (backend == "openvino" and has_bf16())):
        _say(logging.INFO, f"This CPU has a faster backend than {backend}. To take it, use: --backend auto")
    elif "int8" not in precision and has_vnni():
        _say(
            logging.INFO,
            "This CPU has VNNI instructions, with which INT8 is usually faster. To try it, run: "
            "normocc-export part.safetensors -o part-int8.onnx --int8 --calibration GOOD_DIR",
        )
