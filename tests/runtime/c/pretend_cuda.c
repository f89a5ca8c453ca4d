/* The driver's half of pretend.h. It describes the GPU of tests/gpu_doubles/machine.py.
 *
 * PRETEND_DRIVER  the number of a CUDA error with which it fails to start */
#include <pthread.h>
#include <stdint.h>
#include <string.h>

#include "pretend.h"

enum { INVALID_VALUE = 1, NO_MEMORY = 2, INVALID_DEVICE = 101, CAPTURE_INVALIDATED = 901, UNKNOWN = 999 };
enum { MOST = 64 };
typedef unsigned long long Address;

_Atomic long pretend_calls, pretend_failing, pretend_live, pretend_replays, pretend_uploaded,
    pretend_downloaded;
const char *pretend_failed;
_Thread_local int pretend_depth;

bool pretend_fails(const char *call, bool needs_context) {
    RULE(pretend_depth || !needs_context, "a call with no context current");
    if (++pretend_calls != pretend_failing)
        return false;
    pretend_failed = call;
    return true;
}
#define MAY_FAIL(needs_context, error)                                                                       \
    if (pretend_fails(__func__, needs_context))                                                              \
    return error

static struct {
    const char *start;
    size_t bytes;
    bool is_pinned;
} blocks[MOST];
static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;

static void *make(size_t bytes, bool is_pinned) {
    void *memory;
    RULE(bytes && !posix_memalign(&memory, 256, bytes), "an allocation is empty");
    memset(memory, 0xFF, bytes); /* It reads as NaN. */
    pthread_mutex_lock(&turn);
    size_t at = 0;
    while (blocks[at].start)
        at++;
    blocks[at].start = memory, blocks[at].bytes = bytes, blocks[at].is_pinned = is_pinned;
    pthread_mutex_unlock(&turn);
    pretend_live++;
    return memory;
}

bool pretend_holds(const void *memory, size_t bytes, bool is_pinned) {
    bool found = false;
    pthread_mutex_lock(&turn);
    for (size_t at = 0; at < MOST; at++) {
        uintptr_t offset = (uintptr_t)memory - (uintptr_t)blocks[at].start;
        found |= blocks[at].start && blocks[at].is_pinned == is_pinned && offset < blocks[at].bytes &&
                 bytes <= blocks[at].bytes - offset;
    }
    pthread_mutex_unlock(&turn);
    return found;
}

void pretend_free(void *memory) {
    pthread_mutex_lock(&turn);
    size_t at = 0;
    while (blocks[at].start != memory)
        at++;
    blocks[at].start = NULL;
    pthread_mutex_unlock(&turn);
    free(memory);
    pretend_live--;
}

static int destroy(void *object) {
    RULE(object, "NULL is freed");
    RULE(pretend_depth || (pretend_failed && strstr(pretend_failed, "Push")),
         "freed with no context current");
    pretend_free(object);
    return 0;
}

typedef struct {
    size_t count;
    Work work[MOST];
} Queue;

typedef struct {
    Queue pending, captured;
    bool is_capturing;
} Stream;

static Stream default_stream;

void *pretend_memory(size_t bytes) {
    return make(bytes, false);
}

void *pretend_stream(void) {
    return memset(pretend_memory(sizeof(Stream)), 0, sizeof(Stream));
}

bool pretend_is_capturing(void *stream) {
    RULE(stream, "the default stream is used");
    return ((Stream *)stream)->is_capturing;
}

void pretend_submit(void *handle, Work work) {
    Stream *stream = handle ? handle : &default_stream;
    Queue *queue = stream->is_capturing ? &stream->captured : &stream->pending;
    queue->work[queue->count++] = work;
}

static void drain(Stream *stream) {
    RULE(!stream->is_capturing, "a stream is synchronised during its capture");
    for (size_t at = 0; at < stream->pending.count; at++)
        stream->pending.work[at].run(&stream->pending.work[at]);
    stream->pending.count = 0;
}

static void run_copy(const Work *work) {
    memcpy(work->to, work->from, work->numbers[0]);
}

void pretend_copy(void *to, const void *from, size_t bytes, void *stream) {
    pretend_submit(stream, (Work){run_copy, to, from, {bytes}});
}

static int copy(void *to, const void *from, size_t bytes, void *stream, bool is_upload) {
    RULE(pretend_holds(to, bytes, !is_upload) && pretend_holds(from, bytes, is_upload),
         "a copy leaves its buffers");
    RULE(!pretend_is_capturing(stream), "a copy is captured");
    *(is_upload ? &pretend_uploaded : &pretend_downloaded) += bytes;
    pretend_copy(to, from, bytes, stream);
    return 0;
}

int cuInit(unsigned flags) {
    MAY_FAIL(false, UNKNOWN);
    return getenv("PRETEND_DRIVER") ? atoi(getenv("PRETEND_DRIVER")) : 0;
}
int cuGetErrorName(int error, const char **name) {
    *name = error == 803 ? "CUDA_ERROR_SYSTEM_DRIVER_MISMATCH" : "CUDA_ERROR_UNKNOWN";
    return 0;
}
int cuDriverGetVersion(int *version) {
    MAY_FAIL(false, UNKNOWN);
    *version = 12060;
    return 0;
}
int cuDeviceGet(int *device, int number) {
    MAY_FAIL(false, UNKNOWN);
    *device = 7;
    return number ? INVALID_DEVICE : 0;
}
int cuDeviceGetName(char *name, int room, int device) {
    MAY_FAIL(false, UNKNOWN);
    snprintf(name, room, "Double GPU");
    return 0;
}
int cuDeviceTotalMem_v2(size_t *bytes, int device) {
    MAY_FAIL(false, UNKNOWN);
    *bytes = 8ULL << 30;
    return 0;
}
int cuDeviceGetAttribute(int *value, int attribute, int device) {
    MAY_FAIL(false, UNKNOWN);
    *value = attribute == 75 ? 8 : attribute == 76 ? 7 : attribute == 16 ? 16 : -1;
    return 0;
}
int cuDevicePrimaryCtxRetain(void **context, int device) {
    MAY_FAIL(false, NO_MEMORY);
    RULE(device == 7, "a device's number is taken for its handle");
    *context = blocks, pretend_live++;
    return 0;
}
int cuDevicePrimaryCtxRelease_v2(int device) {
    pretend_live--;
    return 0;
}
int cuCtxPushCurrent_v2(void *context) {
    MAY_FAIL(false, UNKNOWN);
    RULE(context == blocks, "no such context");
    pretend_depth++;
    return 0;
}
int cuCtxPopCurrent_v2(void **context) {
    RULE(pretend_depth--, "a context is popped that was not pushed");
    return 0;
}

int cuMemAlloc_v2(Address *address, size_t bytes) {
    MAY_FAIL(true, NO_MEMORY);
    *address = (uintptr_t)make(bytes, false);
    return 0;
}
int cuMemHostAlloc(void **memory, size_t bytes, unsigned flags) {
    MAY_FAIL(true, NO_MEMORY);
    *memory = make(bytes, true);
    return 0;
}
int cuMemFree_v2(Address address) {
    return destroy((void *)address);
}
int cuMemFreeHost(void *memory) {
    return destroy(memory);
}
int cuPointerGetAttribute(void *value, int attribute, Address address) {
    MAY_FAIL(true, UNKNOWN);
    *(Address *)value = address;
    return attribute == 3 && pretend_holds((void *)address, 1, false) ? 0 : INVALID_VALUE;
}
int cuMemcpyHtoDAsync_v2(Address to, const void *from, size_t bytes, void *stream) {
    MAY_FAIL(true, UNKNOWN);
    return copy((void *)to, from, bytes, stream, true);
}
int cuMemcpyDtoHAsync_v2(void *to, Address from, size_t bytes, void *stream) {
    MAY_FAIL(true, UNKNOWN);
    return copy(to, (void *)from, bytes, stream, false);
}

int cuStreamCreate(void **stream, unsigned flags) {
    MAY_FAIL(true, NO_MEMORY);
    RULE(flags == 1, "a stream blocks");
    *stream = pretend_stream();
    return 0;
}
int cuStreamDestroy_v2(void *stream) {
    RULE(!((Stream *)stream)->pending.count, "a stream is freed with work pending");
    return destroy(stream);
}
int cuStreamSynchronize(void *stream) {
    drain(stream); /* A wait that fails has still waited. */
    MAY_FAIL(true, UNKNOWN);
    return 0;
}

int cuStreamBeginCapture_v2(void *stream, int mode) {
    MAY_FAIL(true, UNKNOWN);
    RULE(mode == 1 && !pretend_is_capturing(stream), "a capture is global, or inside another");
    ((Stream *)stream)->is_capturing = true, ((Stream *)stream)->captured.count = 0;
    return 0;
}
int cuStreamEndCapture(void *stream, void **recording) {
    RULE(pretend_is_capturing(stream), "no capture has begun");
    ((Stream *)stream)->is_capturing = false;
    MAY_FAIL(true, CAPTURE_INVALIDATED);
    *recording = memcpy(pretend_memory(sizeof(Queue)), &((Stream *)stream)->captured, sizeof(Queue));
    return 0;
}
int cuGraphInstantiateWithFlags(void **graph, void *recording, unsigned long long flags) {
    MAY_FAIL(true, UNKNOWN);
    *graph = memcpy(pretend_memory(sizeof(Queue)), recording, sizeof(Queue));
    return 0;
}
int cuGraphLaunch(void *graph, void *stream) {
    MAY_FAIL(true, UNKNOWN);
    for (size_t at = 0; at < ((Queue *)graph)->count; at++)
        pretend_submit(stream, ((Queue *)graph)->work[at]);
    pretend_replays++;
    return 0;
}
int cuGraphDestroy(void *recording) {
    return destroy(recording);
}
int cuGraphExecDestroy(void *graph) {
    return destroy(graph);
}

static void run_wait(const Work *work) {
    drain(work->to);
}

int cuEventCreate(void **event, unsigned flags) {
    MAY_FAIL(true, NO_MEMORY);
    *event = pretend_memory(sizeof(Stream *));
    return 0;
}
int cuEventDestroy_v2(void *event) {
    return destroy(event);
}
int cuEventRecord(void *event, void *stream) {
    MAY_FAIL(true, UNKNOWN);
    *(Stream **)event = stream ? stream : &default_stream;
    return 0;
}
int cuStreamWaitEvent(void *stream, void *event, unsigned flags) {
    MAY_FAIL(true, UNKNOWN);
    pretend_submit(stream, (Work){run_wait, *(Stream **)event, NULL, {0}});
    return 0;
}

/* What to_rgb.ptx does. The tests of the Python backend interpret that text itself. */
static void run_kernel(const Work *work) {
    const long *sizes = work->numbers;
    char *to = work->to;
    for (long y = 0; y < sizes[4]; y++)
        for (long x = 0; x < sizes[3]; x++)
            for (long channel = 0; channel < 3; channel++)
                *to++ = ((const char *)work->from)[y * sizes[0] + x * sizes[1] + channel * sizes[2]];
}

int cuModuleLoadData(void **module, const void *text) {
    MAY_FAIL(true, UNKNOWN);
    *module = strcpy(pretend_memory(strlen(text) + 1), text);
    return 0;
}
int cuModuleUnload(void *module) {
    return destroy(module);
}
int cuModuleGetFunction(void **kernel, void *module, const char *name) {
    MAY_FAIL(true, UNKNOWN);
    RULE((*kernel = strstr(module, name)), "no such kernel");
    return 0;
}
int cuLaunchKernel(void *kernel, unsigned columns, unsigned rows, unsigned layers, unsigned width,
                   unsigned height, unsigned depth, unsigned shared, void *stream, void **parameters,
                   void **extra) {
    MAY_FAIL(true, UNKNOWN);
    Work work = {run_kernel, *(void **)parameters[0], *(void **)parameters[1], {0}};
    for (int at = 0; at < 5; at++)
        work.numbers[at] = *(long *)parameters[2 + at];
    RULE(kernel && columns * width >= work.numbers[3] && rows * height >= work.numbers[4],
         "the grid is too small");
    pretend_submit(stream, work);
    return 0;
}
