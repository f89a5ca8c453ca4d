"""What both GPU backends ask before they start, and what CUDA's errors mean."""

import ctypes
import re
import sys

from normocc.runtime.errors import BackendError, MissingBackendError

INSTALL_TENSORRT = "Run: pip install tensorrt pycuda cuda-bindings (on a Jetson, see docs/guides/jetson.md)"
INSTALL_RTX = "Run: pip install tensorrt-rtx cuda-bindings"
_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
_CODE = r"CUDA (?:initialization )?(?:failure|error)(?: with error)?:? "
_OLD_DRIVER = _CODE + r"(35|222)\b|driver version is insufficient"
_NO_DEVICE = _CODE + r"(34|100|101)\b|no CUDA-capable|stub library|invalid device ordinal"
_REMEDIES = {
    _CODE + r"(803|804)\b|driver combination|forward compatibility": (
        "The driver's library and its kernel module differ, as after an update. Reboot; in a container, "
        "leave the host's libcuda in place"
    ),
    _CODE + r"2\b": "The GPU's memory is full. See what holds it with nvidia-smi",
    _CODE + r"209\b|no kernel image|SM \w+ is not supported": (
        "This release has no code for this GPU. Install one that lists its compute capability"
    ),
}
_LEAST_DRIVERS = {12: 525, 13: 580}


def remedy_for(cause: object, driver: str | None, built_for: int | None = None) -> str | None:
    """The cure for a CUDA error that no model or batch size causes. `driver` is the CUDA that it supports."""
    if not re.search(_OLD_DRIVER, str(cause)):
        return next((cure for sign, cure in _REMEDIES.items() if re.search(sign, str(cause))), None)
    needs = f"CUDA {built_for}" if built_for else "a later one"
    least = ", ".join(f"{each} for CUDA {major}" for major, each in _LEAST_DRIVERS.items())
    return (
        f"The NVIDIA driver is too old: it supports CUDA {driver or 'of an unknown version'}, and this "
        f"library needs {needs}. Update the driver (at least {least}; nvidia-smi shows yours), or install "
        "a build for its CUDA, as docs/gpu.md lists"
    )


def driver_error(cause: object) -> BackendError:
    """For a driver that is there and fails. Only a machine with no GPU may be passed over quietly."""
    if re.search(_NO_DEVICE, str(cause)):
        return no_gpu(cause)
    remedy = remedy_for(cause, driver_version()) or "Check it with nvidia-smi"
    return BackendError(f"The NVIDIA driver does not start ({cause}). {remedy}.")


def driver_version() -> str | None:
    """The newest CUDA that the driver supports, or None without a driver. It starts nothing."""
    version = ctypes.c_int()
    try:
        status = ctypes.CDLL(_DRIVER).cuDriverGetVersion(ctypes.pointer(version))
    except OSError:
        return None
    return None if status else dotted_version(version.value)


def dotted_version(version: int) -> str:
    return f"{version // 1000}.{version % 1000 // 10}"


def no_gpu(cause: object) -> MissingBackendError:
    return MissingBackendError(
        f"No NVIDIA GPU can be used ({cause}). Check the driver with nvidia-smi, and CUDA_VISIBLE_DEVICES, "
        "or use the openvino or cpu backend."
    )


def gpu_name() -> str:
    """The first visible GPU's name, straight from the driver, for a host that has no CUDA bindings."""
    try:
        driver = ctypes.CDLL(_DRIVER)
    except OSError as error:
        raise no_gpu(error) from error
    device, name = ctypes.c_int(), ctypes.create_string_buffer(256)
    status = (
        driver.cuInit(0)
        or driver.cuDeviceGet(ctypes.pointer(device), 0)
        or driver.cuDeviceGetName(name, len(name), device)
    )
    if status:
        raise driver_error(f"CUDA error {status}")
    return name.value.decode(errors="replace")
