/* ONNX Runtime, loaded at run time so that one binary serves several of its releases. */
#pragma once

#include <stdbool.h>

#include "error.h"

typedef struct {
    const struct OrtApi *api;
    const char *version;
    struct OrtEnv *environment;
} Runtime;

/* `chosen` is as in normocc_options; NULL or "" searches. Close it afterwards, even if this fails. */
normocc_status open_runtime(Runtime *runtime, const char *chosen);
void close_runtime(Runtime *runtime);
bool is_runtime_named(const char *chosen);
