/* A GPU in host memory: libcuda.so.1 and the TensorRT module, as one library.
 *
 * Queued work runs only when its stream is synchronised. A call that the real interfaces forbid aborts. */
#pragma once

#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>

#define RULE(condition, rule) ((condition) ? (void)0 : (fprintf(stderr, "Broken: %s\n", rule), abort()))

/* Tests read and set these. The call whose number is `pretend_failing` fails, and leaves its name. */
extern _Atomic long pretend_calls, pretend_failing, pretend_live, pretend_builds, pretend_timed;
extern _Atomic long pretend_replays, pretend_uploaded, pretend_downloaded;
extern const char *pretend_failed;
extern float pretend_gain; /* Anything but 1 makes new engines give wrong numbers. */
extern _Thread_local int pretend_depth;

/* A camera's part: memory on the GPU, a stream, and a copy that waits on it. */
void *pretend_memory(size_t bytes);
void pretend_free(void *memory);
void *pretend_stream(void);
void pretend_copy(void *to, const void *from, size_t bytes, void *stream);

/* Between the two halves. */
typedef struct Work {
    void (*run)(const struct Work *work);
    void *to;
    const void *from;
    long numbers[5];
} Work;
bool pretend_fails(const char *call, bool needs_context);
void pretend_submit(void *stream, Work work);
bool pretend_is_capturing(void *stream);
bool pretend_holds(const void *memory, size_t bytes, bool is_pinned);
