#include "cuda_driver.h"

#include <string.h>

#include "search.h"

enum { OUT_OF_MEMORY = 2, STUB_LIBRARY = 34, NO_DEVICE = 100, INVALID_DEVICE = 101 };
enum { PROCESSOR_COUNT = 16, CAPABILITY_MAJOR = 75, CAPABILITY_MINOR = 76 };

#define CALL(name, field) {name, offsetof(Cuda, field)}
static const Call calls[] = {
    CALL("cuInit", init),
    CALL("cuDriverGetVersion", driver_version),
    CALL("cuGetErrorName", error_name),
    CALL("cuDeviceGet", get_device),
    CALL("cuDeviceGetName", device_name),
    CALL("cuDeviceGetAttribute", device_attribute),
    CALL("cuDeviceTotalMem_v2", total_memory),
    CALL("cuDevicePrimaryCtxRetain", retain_context),
    CALL("cuDevicePrimaryCtxRelease_v2", release_context),
    CALL("cuCtxPushCurrent_v2", push_context),
    CALL("cuCtxPopCurrent_v2", pop_context),
    CALL("cuMemAlloc_v2", allocate),
    CALL("cuMemFree_v2", free),
    CALL("cuMemHostAlloc", allocate_pinned),
    CALL("cuMemFreeHost", free_pinned),
    CALL("cuPointerGetAttribute", pointer_attribute),
    CALL("cuMemcpyHtoDAsync_v2", upload),
    CALL("cuMemcpyDtoHAsync_v2", download),
    CALL("cuStreamCreate", new_stream),
    CALL("cuStreamDestroy_v2", free_stream),
    CALL("cuStreamSynchronize", synchronize),
    CALL("cuStreamWaitEvent", wait_for_event),
    CALL("cuStreamBeginCapture_v2", begin_capture),
    CALL("cuStreamEndCapture", end_capture),
    CALL("cuGraphInstantiateWithFlags", instantiate),
    CALL("cuGraphLaunch", launch_graph),
    CALL("cuGraphDestroy", free_recording),
    CALL("cuGraphExecDestroy", free_graph),
    CALL("cuEventCreate", new_event),
    CALL("cuEventRecord", record_event),
    CALL("cuEventDestroy_v2", free_event),
    CALL("cuModuleLoadData", load_module),
    CALL("cuModuleGetFunction", find_kernel),
    CALL("cuModuleUnload", free_module),
    CALL("cuLaunchKernel", launch_kernel),
};

const char *cure_for(const char *cause, const char *otherwise) {
    if (strstr(cause, "error: 35") || strstr(cause, "error 35") || strstr(cause, "version is insufficient"))
        return "The NVIDIA driver is older than the CUDA that TensorRT is built for. Update it: CUDA 13 "
               "needs "
               "580, and CUDA 12 needs 525.";
    if (strstr(cause, "SYSTEM_DRIVER_MISMATCH") || strstr(cause, "COMPAT_NOT_SUPPORTED"))
        return "The driver's library and its kernel module differ, as after an update. Reboot; in a "
               "container, "
               "leave the host's libcuda in place.";
    return otherwise;
}

normocc_status cuda_checked(const Cuda *cuda, int result, const char *doing) {
    if (!result)
        return NORMOCC_OK;
    const char *name = NULL;
    if (cuda->error_name(result, &name) || !name)
        name = "an unknown error";
    if (result == OUT_OF_MEMORY)
        return fail(NORMOCC_ERROR_OUT_OF_MEMORY,
                    "the GPU's memory is full (%s). See what holds it with nvidia-smi, or lower max_batch.",
                    doing);
    return fail(NORMOCC_ERROR_RUNTIME, "CUDA failed while %s (%s, %d). %s", doing, name, result,
                cure_for(name,
                         "Check the driver with nvidia-smi, and restart the program, as a CUDA error can "
                         "outlast the detector."));
}

static normocc_status no_gpu(const char *cause) {
    return fail_because(
        NORMOCC_ERROR_NO_PROVIDER, "no NVIDIA GPU can be used", cause,
        "Check the driver with nvidia-smi, CUDA_VISIBLE_DEVICES and the option `device`, or use "
        "another provider.");
}

static int describe(Cuda *cuda) {
    char name[256] = "";
    int major = 0, minor = 0, processors = 0, version = 0, result = 0;
    size_t memory = 0;
    THEN(result, cuda->device_name(name, sizeof name, cuda->device));
    THEN(result, cuda->device_attribute(&major, CAPABILITY_MAJOR, cuda->device));
    THEN(result, cuda->device_attribute(&minor, CAPABILITY_MINOR, cuda->device));
    THEN(result, cuda->device_attribute(&processors, PROCESSOR_COUNT, cuda->device));
    THEN(result, cuda->total_memory(&memory, cuda->device));
    THEN(result, cuda->driver_version(&version));
    snprintf(cuda->description, sizeof cuda->description, "%s\n%d.%d\n%d.%d\n%d\n%zu", name, major, minor,
             version / 1000, version % 1000 / 10, processors, memory);
    return result;
}

normocc_status open_cuda(Cuda *cuda, int32_t number) {
    char why[PATH_BYTES];
    if (!load_calls(CUDA_DRIVER_NAME, calls, sizeof calls / sizeof *calls, cuda, why))
        return no_gpu(why);
    int result = cuda->init(0);
    THEN(result, cuda->get_device(&cuda->device, number));
    if (result == STUB_LIBRARY || result == NO_DEVICE || result == INVALID_DEVICE)
        return no_gpu(result == INVALID_DEVICE ? "there is none of that number" : "the driver finds none");
    THEN(result, describe(cuda));
    void *context = NULL;
    THEN(result, cuda->retain_context(&context, cuda->device));
    cuda->context = result ? NULL : context;
    return cuda_checked(cuda, result, "starting");
}

void close_cuda(Cuda *cuda) {
    if (cuda->context)
        cuda->release_context(cuda->device);
    *cuda = (Cuda){0};
}

normocc_status enter_gpu(const Cuda *cuda) {
    return cuda_checked(cuda, cuda->push_context(cuda->context), "taking its context");
}

void leave_gpu(const Cuda *cuda) {
    void *left;
    cuda->pop_context(&left);
}
