/* TensorRT itself, through the module that CMake builds where it finds one, and the GPU that it runs on. */
#pragma once

#include "../tensorrt/module.h"
#include "cuda_driver.h"

typedef struct {
    const TensorRtModule *module;
    char version[40];
    Cuda cuda;
} TensorRt;

/* Whether the caller or the environment names a module. `chosen` is as in normocc_options. */
bool is_tensorrt_named(const char *chosen);

/* Whether one is named, or lies beside this library. */
bool has_tensorrt_module(const char *chosen);

/* NO_RUNTIME if the module or TensorRT cannot be loaded; else as open_cuda. Close it even then. */
normocc_status open_tensorrt(TensorRt *tensorrt, const char *chosen, int32_t device);
void close_tensorrt(TensorRt *tensorrt);

/* NORMOCC_OK if a call of the module `has_worked`. Else an error with what TensorRT logged, and the cure. */
normocc_status tensorrt_checked(const TensorRt *tensorrt, bool has_worked, const char *doing);
