/* All that libnormocc needs of TensorRT, whose own interface is C++.
 *
 * The module libnormocc_tensorrt gives this table, and is loaded only if it is there. It holds no logic that
 * C could hold. Every call needs a CUDA context to be current, and none throws. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* The number changes with the table, so that a module from another release is not found to have it. */
#define TENSORRT_MODULE_ENTRY "normocc_tensorrt_module_1"

typedef struct {
    const void *data;
    size_t length;
    void *owner; /* For free_bytes, if the module made it. */
} TensorRtBytes;

typedef struct {
    TensorRtBytes graph;
    TensorRtBytes timings; /* An earlier timing cache. It may be empty, or unusable. */
    int32_t width, height, max_batch;
    bool has_fp16, has_int8;
} TensorRtRecipe;

typedef struct {
    const char *product; /* "tensorrt" or "tensorrt-rtx". */
    void (*version)(int32_t major_minor_patch[3]);
    /* What has been logged as errors since the last call. A call that gives NULL, false or -1 has failed. */
    void (*take_errors)(char *text, size_t room);

    /* `timings` is the timing cache after the build, and may be left empty. */
    bool (*build)(const TensorRtRecipe *recipe, TensorRtBytes *plan, TensorRtBytes *timings);
    void (*free_bytes)(void *owner);

    void *(*load_engine)(const void *plan, size_t length);
    void (*free_engine)(void *engine); /* After all its contexts. */
    int32_t (*count_tensors)(void *engine);

    void *(*new_context)(void *engine);
    void (*free_context)(void *context);
    bool (*set_input_shape)(void *context, int32_t count, int32_t height, int32_t width);
    /* At that shape. It fails unless the tensor is there, as uint8 for "image" and otherwise as float32. */
    int64_t (*count_values)(void *context, const char *name);
    bool (*set_address)(void *context, const char *name, uint64_t address);
    bool (*enqueue)(void *context, void *stream);
} TensorRtModule;
