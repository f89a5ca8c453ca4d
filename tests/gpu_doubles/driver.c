/* Enough of libcuda, on host memory, for the real pycuda and cuda-bindings to run without a GPU. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { SUCCESS = 0, INVALID_VALUE = 1, NO_DEVICE = 100, INVALID_CONTEXT = 201 };

/* Tests read these. */
int live_objects, graph_launches;
long long kernel_parameters[7];
static __thread int depth;
int context_depth(void) { return depth; }

static int make(void **object, size_t size) {
    if (!depth) return INVALID_CONTEXT;
    live_objects++;
    return posix_memalign(object, 256, size);
}

static int destroy(void *object) {
    if (!depth) return INVALID_CONTEXT;
    live_objects--;
    free(object);
    return SUCCESS;
}

static int copy(void *to, const void *from, size_t size, void *stream) {
    if (!depth) return INVALID_CONTEXT;
    if (!stream) return INVALID_VALUE;
    memcpy(to, from, size);
    return SUCCESS;
}

int cuInit(unsigned flags) {
    const char *visible = getenv("CUDA_VISIBLE_DEVICES");
    return visible && !*visible ? NO_DEVICE : SUCCESS;
}
int cuGetErrorString(int error, const char **text) { *text = "no CUDA-capable device"; return SUCCESS; }
int cuDriverGetVersion(int *version) { *version = 12060; return SUCCESS; }
int cuDeviceGet(int *device, int ordinal) { *device = ordinal; return SUCCESS; }
int cuDeviceGetName(char *name, int size, int device) { strncpy(name, "Host GPU", size); return SUCCESS; }
int cuDeviceComputeCapability(int *major, int *minor, int device) { *major = 8; *minor = 7; return SUCCESS; }
int cuDeviceGetAttribute(int *value, int attribute, int device) { *value = attribute == 75 ? 8 : attribute == 76 ? 7 : attribute; return SUCCESS; }
int cuDeviceTotalMem_v2(size_t *size, int device) { *size = 1 << 30; return SUCCESS; }
int cuDevicePrimaryCtxRetain(void **context, int device) { *context = &live_objects; return SUCCESS; }
int cuCtxPushCurrent_v2(void *context) { depth++; return SUCCESS; }
int cuCtxPopCurrent_v2(void **context) { return depth-- > 0 ? SUCCESS : INVALID_CONTEXT; }

int cuMemAlloc_v2(void **memory, size_t size) { return make(memory, size); }
int cuMemHostAlloc(void **memory, size_t size, unsigned flags) { return make(memory, size); }
int cuStreamCreate(void **stream, unsigned flags) { return make(stream, 1); }
int cuEventCreate(void **event, unsigned flags) { return make(event, 1); }
int cuMemFree_v2(void *memory) { return destroy(memory); }
int cuMemFreeHost(void *memory) { return destroy(memory); }
int cuStreamDestroy_v2(void *stream) { return destroy(stream); }
int cuEventDestroy_v2(void *event) { return destroy(event); }
int cuMemcpyHtoDAsync_v2(void *to, void *from, size_t size, void *stream) { return copy(to, from, size, stream); }
int cuMemcpyDtoHAsync_v2(void *to, void *from, size_t size, void *stream) { return copy(to, from, size, stream); }
int cuEventElapsedTime(float *milliseconds, void *start, void *end) { *milliseconds = 2; return SUCCESS; }

int cuStreamBeginCapture(void *stream, int mode) { return stream && mode == 1 ? SUCCESS : INVALID_VALUE; }
int cuStreamEndCapture(void *stream, void **graph) { return make(graph, 1); }
int cuGraphInstantiateWithFlags(void **executable, void *graph, unsigned long long flags) { return make(executable, 1); }
int cuGraphLaunch(void *executable, void *stream) { graph_launches++; return SUCCESS; }
int cuGraphDestroy(void *graph) { return destroy(graph); }
int cuGraphExecDestroy(void *executable) { return destroy(executable); }

int cuPointerGetAttribute(void **value, int attribute, void *pointer) { *value = pointer; return SUCCESS; }
int cuModuleLoadData(void **module, const char *text) { return strstr(text, ".entry") ? make(module, 1) : INVALID_VALUE; }
int cuModuleUnload(void *module) { return destroy(module); }
int cuModuleGetFunction(void **kernel, void *module, const char *name) { *kernel = module; return SUCCESS; }
int cuLaunchKernel(void *kernel, unsigned x, unsigned y, unsigned z, unsigned width, unsigned height,
                   unsigned depth, unsigned shared, void *stream, long long **parameters, void **extra) {
    for (int at = 0; at < 7; at++) kernel_parameters[at] = *parameters[at];
    return kernel && stream && !extra ? SUCCESS : INVALID_VALUE;
}

static int succeed(void) { return SUCCESS; }

/* cuda-bindings finds every function through this one. */
int cuGetProcAddress_v2(const char *name, void **function, int version, unsigned long long flags, int *status) {
    char later[128];
    void *self = dlopen("libcuda.so.1", RTLD_NOW);
    snprintf(later, sizeof later, "%s_v2", name);
    *function = dlsym(self, dlsym(self, later) ? later : name);
    if (!*function) *function = succeed;
    return SUCCESS;
}
