"""ONNX Runtime's CUDA provider, played by its CPU provider. Sessions and I/O bindings are the real ones."""

import onnxruntime

from normocc.runtime._backends import ort_cuda
from tests.gpu_doubles import machine

CUDA, CPU = "CUDAExecutionProvider", "CPUExecutionProvider"


class Binding(onnxruntime.IOBinding):
    """Adds the documented rule that binding an input starts a copy, which must be waited for."""

    copying = False

    def bind_cpu_input(self, name, arr_on_cpu):
        super().bind_cpu_input(name, arr_on_cpu)
        self.copying = True

    def bind_output(self, name, device_type="cpu", *arguments):
        machine.current.require(device_type == "cpu", "the double has no device memory to bind")
        super().bind_output(name, device_type, *arguments)

    def synchronize_inputs(self):
        super().synchronize_inputs()
        self.copying = False


def install(patch, libraries=True):
    """Without `libraries`, CUDA is listed but sessions run on the CPU, as when cuDNN is missing."""
    gpu = machine.Machine()

    class Session(onnxruntime.InferenceSession):
        def __init__(self, content, settings=None, providers=(), **keywords):
            self.on_gpu = libraries and providers[0][0] == CUDA
            if self.on_gpu:
                gpu.builds.append(providers[0][1])
                if gpu.enter("InferenceSession", needs_context=False):
                    raise RuntimeError("CUDA failure 35: CUDA driver version is insufficient")
            super().__init__(content, settings, providers=[CPU], **keywords)

        def get_providers(self):
            return [CUDA, CPU] if self.on_gpu else [CPU]

        def io_binding(self):
            return Binding(self)

        def run(self, *arguments):
            gpu.require(not self.on_gpu, "a run without I/O binding")
            return super().run(*arguments)

        def run_with_iobinding(self, iobinding):
            gpu.require(not iobinding.copying, "a run starts before its inputs are synchronised")
            if gpu.enter("run_with_iobinding", needs_context=False):
                raise RuntimeError("Failed to allocate memory for requested buffer")
            super().run_with_iobinding(iobinding)
            gpu.downloads += [output.numpy().nbytes for output in iobinding.get_outputs()]

    patch.setattr(machine, "current", gpu)
    patch.setattr(onnxruntime, "InferenceSession", Session)
    patch.setattr(onnxruntime, "get_available_providers", lambda: [CUDA, CPU])
    patch.setattr(onnxruntime, "preload_dlls", lambda: print("Failed to load libcufft.so"), raising=False)
    patch.setattr(ort_cuda, "gpu_name", lambda: gpu.name)
    return gpu
