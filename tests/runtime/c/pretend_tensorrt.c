/* The module's half of pretend.h. It executes a plan with ONNX Runtime, and its plans and timings are those
 * of tests/gpu_doubles, so that the two can share a cache.
 *
 * REAL_ONNXRUNTIME  the library that executes
 * PRETEND_LOG       a file that receives a line for each build */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <onnxruntime_c_api.h>
#include <pthread.h>

#include "../../../runtime/c/tensorrt/module.h"
#include "pretend.h"

#define ORT(call) RULE(!ort->call, #call)
enum { MOST_TENSORS = 8 };

_Atomic long pretend_builds, pretend_timed;
float pretend_gain = 1;
static const OrtApi *ort;
static OrtEnv *environment;
static _Thread_local const char *logged = "";

typedef struct {
    char *name;
    ONNXTensorElementDataType type;
    size_t rank;
    int64_t sides[4];
} Tensor;

typedef struct {
    OrtSession *session;
    OrtAllocator *allocator;
    Tensor tensors[MOST_TENSORS];
    size_t inputs, count, contexts;
    int most, height, width;
    float gain;
} Engine;

typedef struct {
    Engine *engine;
    void *addresses[MOST_TENSORS];
    long count, changes, flushed;
} Context;

static void start(void) {
    const OrtApiBase *(*get_base)(void) =
        dlsym(dlopen(getenv("REAL_ONNXRUNTIME"), RTLD_NOW), "OrtGetApiBase");
    ort = get_base()->GetApi(17);
    ORT(CreateEnv(ORT_LOGGING_LEVEL_FATAL, "pretend", &environment));
}

static bool refuses(const char *call, bool is_right, const char *cause) {
    bool fails = pretend_fails(call, true) || !is_right;
    logged = fails ? cause : logged;
    return fails;
}

static void version(int32_t numbers[3]) {
    numbers[0] = 10, numbers[1] = 3, numbers[2] = 0;
}

static void take_errors(char *text, size_t room) {
    snprintf(text, room, "%s", logged);
    logged = "";
}

static bool build(const TensorRtRecipe *recipe, TensorRtBytes *plan, TensorRtBytes *timings) {
    if (refuses(__func__, true, "Could not find any implementation for a node"))
        return false;
    char header[256], *kept = "[\"Double GPU\", []]";
    int height = recipe->height, width = recipe->width;
    size_t used =
        snprintf(header, sizeof header,
                 "{\"version\": \"10.3.0\", \"capability\": [8, 7], \"shares_profiles\": true, \"gain\": %f, "
                 "\"profile\": {\"image\": [[1, %d, %d, 3], [1, %d, %d, 3], [%d, %d, %d, 3]]}}\n",
                 pretend_gain, height, width, height, width, recipe->max_batch, height, width);
    char *bytes = memcpy(pretend_memory(used + recipe->graph.length), header, used);
    memcpy(bytes + used, recipe->graph.data, recipe->graph.length);
    *plan = (TensorRtBytes){bytes, used + recipe->graph.length, bytes};
    *timings = (TensorRtBytes){kept, strlen(kept), pretend_memory(1)};
    pretend_builds++, pretend_timed += !recipe->timings.length;
    FILE *log = getenv("PRETEND_LOG") ? fopen(getenv("PRETEND_LOG"), "a") : NULL;
    if (log) {
        fprintf(log, "fp16=%d int8=%d\n", recipe->has_fp16, recipe->has_int8);
        fclose(log);
    }
    return true;
}

static void describe(Engine *engine, size_t at) {
    Tensor *tensor = &engine->tensors[at];
    OrtTypeInfo *info;
    const OrtTensorTypeAndShapeInfo *shape;
    if (at < engine->inputs) {
        ORT(SessionGetInputName(engine->session, at, engine->allocator, &tensor->name));
        ORT(SessionGetInputTypeInfo(engine->session, at, &info));
    } else {
        ORT(SessionGetOutputName(engine->session, at - engine->inputs, engine->allocator, &tensor->name));
        ORT(SessionGetOutputTypeInfo(engine->session, at - engine->inputs, &info));
    }
    ORT(CastTypeInfoToTensorInfo(info, &shape));
    ORT(GetTensorElementType(shape, &tensor->type));
    ORT(GetDimensionsCount(shape, &tensor->rank));
    ORT(GetDimensions(shape, tensor->sides, tensor->rank));
    ort->ReleaseTypeInfo(info);
}

static void *load_engine(const void *plan, size_t length) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, start);
    const char *text = plan, *end = memchr(plan, '\n', length);
    if (refuses(__func__, end && *text == '{', "Serialization assertion magicTagRead == kMAGIC_TAG failed"))
        return NULL;
    Engine *engine = memset(pretend_memory(sizeof *engine), 0, sizeof *engine);
    char *header = strndup(text, end - text);
    sscanf(strstr(header, "\"gain\""), "\"gain\": %f", &engine->gain);
    sscanf(strstr(header, "[["), "[[%*[^[][%*[^[][%d, %d, %d", &engine->most, &engine->height,
           &engine->width);
    free(header);
    OrtSessionOptions *options;
    ORT(CreateSessionOptions(&options));
    ORT(SetIntraOpNumThreads(options, 1));
    ORT(CreateSessionFromArray(environment, end + 1, length - (end + 1 - text), options, &engine->session));
    ort->ReleaseSessionOptions(options);
    ORT(GetAllocatorWithDefaultOptions(&engine->allocator));
    ORT(SessionGetInputCount(engine->session, &engine->inputs));
    ORT(SessionGetOutputCount(engine->session, &engine->count));
    engine->count += engine->inputs;
    for (size_t at = 0; at < engine->count; at++)
        describe(engine, at);
    return engine;
}

static void free_engine(void *handle) {
    Engine *engine = handle;
    RULE(!engine->contexts, "a context outlives its engine");
    for (size_t at = 0; at < engine->count; at++)
        ORT(AllocatorFree(engine->allocator, engine->tensors[at].name));
    ort->ReleaseSession(engine->session);
    pretend_free(engine);
}

static int32_t count_tensors(void *engine) {
    return ((Engine *)engine)->count;
}

static void *new_context(void *engine) {
    if (refuses(__func__, true, "OutOfMemory (no further information)"))
        return NULL;
    Context *context = pretend_memory(sizeof *context);
    *context = (Context){.engine = engine};
    context->engine->contexts++;
    return context;
}

static void free_context(void *context) {
    ((Context *)context)->engine->contexts--;
    pretend_free(context);
}

static bool set_input_shape(void *handle, int32_t count, int32_t height, int32_t width) {
    Context *context = handle;
    const Engine *engine = context->engine;
    bool fits = count >= 1 && count <= engine->most && height == engine->height && width == engine->width;
    if (refuses(__func__, fits, "The shape does not satisfy any optimization profile"))
        return false;
    context->changes += count != context->count;
    context->count = count;
    return true;
}

static size_t find(const Engine *engine, const char *name) {
    size_t at = 0;
    while (at < engine->count && strcmp(engine->tensors[at].name, name) != 0)
        at++;
    return at;
}

static int64_t shape_of(const Context *context, size_t at, int64_t *sides) {
    const Tensor *tensor = &context->engine->tensors[at];
    int64_t values = 1;
    for (size_t axis = 0; axis < tensor->rank; axis++)
        values *= sides[axis] = tensor->sides[axis] < 0 ? context->count : tensor->sides[axis];
    return values;
}

static int64_t count_values(void *handle, const char *name) {
    const Context *context = handle;
    int64_t sides[4];
    size_t at = find(context->engine, name);
    return refuses(__func__, at < context->engine->count, "Invalid tensor name")
               ? -1
               : shape_of(context, at, sides);
}

static bool set_address(void *handle, const char *name, uint64_t address) {
    Context *context = handle;
    size_t at = find(context->engine, name);
    RULE(address && address % 256 == 0, "an address is not aligned to 256 bytes");
    if (refuses(__func__, at < context->engine->count, "Invalid tensor name"))
        return false;
    context->addresses[at] = (void *)address, context->changes++;
    return true;
}

static void compute(const Work *work) {
    const Context *context = work->from;
    const Engine *engine = context->engine;
    RULE(context->changes == work->numbers[0], "a graph outlived its context's state");
    const OrtMemoryInfo *host;
    const char *names[MOST_TENSORS];
    OrtValue *values[MOST_TENSORS];
    int64_t sides[4];
    ORT(AllocatorGetInfo(engine->allocator, &host));
    for (size_t at = 0; at < engine->count; at++) {
        const Tensor *tensor = &engine->tensors[at];
        size_t bytes =
            shape_of(context, at, sides) * (tensor->type == ONNX_TENSOR_ELEMENT_DATA_TYPE_UINT8 ? 1 : 4);
        RULE(pretend_holds(context->addresses[at], bytes, false), "a tensor has no buffer that holds it");
        names[at] = tensor->name;
        ORT(CreateTensorWithDataAsOrtValue(host, context->addresses[at], bytes, sides, tensor->rank,
                                           tensor->type, &values[at]));
    }
    size_t inputs = engine->inputs;
    ORT(Run(engine->session, NULL, names, (const OrtValue *const *)values, inputs, names + inputs,
            engine->count - inputs, values + inputs));
    for (size_t at = 0; at < engine->count; at++)
        ort->ReleaseValue(values[at]);
    *(float *)context->addresses[find(engine, "score")] *= engine->gain;
}

static bool enqueue(void *handle, void *stream) {
    Context *context = handle;
    if (refuses(__func__, true, "Cuda Runtime (an illegal memory access was encountered)"))
        return false;
    RULE(context->count, "the input's shape is not set");
    RULE(!pretend_is_capturing(stream) || context->flushed == context->changes,
         "the first run after a change is captured");
    context->flushed = context->changes;
    pretend_submit(stream, (Work){compute, NULL, context, {context->changes}});
    return true;
}

const TensorRtModule *normocc_tensorrt_module_1(void) {
    static const TensorRtModule table = {
        "tensorrt",    version,     take_errors,  build,           pretend_free, load_engine, free_engine,
        count_tensors, new_context, free_context, set_input_shape, count_values, set_address, enqueue,
    };
    return &table;
}
