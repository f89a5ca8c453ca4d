/* NVIDIA's driver, loaded at run time, and one GPU's primary context. The few calls that are used are
 * declared here, so that no CUDA toolkit is needed to build. Each gives 0 or the number of a CUDA error. */
#pragma once

#include <stdbool.h>

#include "error.h"

typedef uint64_t GpuAddress;

typedef struct {
    int (*init)(unsigned flags);
    int (*driver_version)(int *version);
    int (*error_name)(int error, const char **name);
    int (*get_device)(int *device, int number);
    int (*device_name)(char *name, int room, int device);
    int (*device_attribute)(int *value, int attribute, int device);
    int (*total_memory)(size_t *bytes, int device);
    int (*retain_context)(void **context, int device);
    int (*release_context)(int device);
    int (*push_context)(void *context);
    int (*pop_context)(void **context);
    int (*allocate)(GpuAddress *address, size_t bytes);
    int (*free)(GpuAddress address);
    int (*allocate_pinned)(void **memory, size_t bytes, unsigned flags);
    int (*free_pinned)(void *memory);
    int (*pointer_attribute)(void *value, int attribute, GpuAddress address);
    int (*upload)(GpuAddress to, const void *from, size_t bytes, void *stream);
    int (*download)(void *to, GpuAddress from, size_t bytes, void *stream);
    int (*new_stream)(void **stream, unsigned flags);
    int (*free_stream)(void *stream);
    int (*synchronize)(void *stream);
    int (*wait_for_event)(void *stream, void *event, unsigned flags);
    int (*begin_capture)(void *stream, int mode);
    int (*end_capture)(void *stream, void **recording);
    int (*instantiate)(void **graph, void *recording, unsigned long long flags);
    int (*launch_graph)(void *graph, void *stream);
    int (*free_recording)(void *recording);
    int (*free_graph)(void *graph);
    int (*new_event)(void **event, unsigned flags);
    int (*record_event)(void *event, void *stream);
    int (*free_event)(void *event);
    int (*load_module)(void **module, const void *text);
    int (*find_kernel)(void **kernel, void *module, const char *name);
    int (*free_module)(void *module);
    int (*launch_kernel)(void *kernel, unsigned columns, unsigned rows, unsigned layers, unsigned block_width,
                         unsigned block_height, unsigned block_depth, unsigned shared_bytes, void *stream,
                         void **parameters, void **extra);

    int device;
    void *context;
    char description[384]; /* What an engine is tuned to, in the lines of Python's cache key. */
} Cuda;

/* NO_PROVIDER on a machine with no GPU, and RUNTIME for a driver that fails. Close it even then. */
normocc_status open_cuda(Cuda *cuda, int32_t number);
void close_cuda(Cuda *cuda);

/* Make the context current in this thread. If that works, leave it again before the public call returns. */
normocc_status enter_gpu(const Cuda *cuda);
void leave_gpu(const Cuda *cuda);

/* NORMOCC_OK for a `result` of 0. Else an error that says what failed while `doing` something, and the cure.
 */
normocc_status cuda_checked(const Cuda *cuda, int result, const char *doing);

/* The cure for an error whose `cause` names a CUDA error of the machine's, or else `otherwise`. */
const char *cure_for(const char *cause, const char *otherwise);
