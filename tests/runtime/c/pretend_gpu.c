/* An ONNX Runtime that claims the TensorRT and CUDA providers, and runs the real one's CPU provider.
 *
 * REAL_ONNXRUNTIME  the library to wrap
 * PRETEND_LOG       a file that receives one "key=value" line for each thing that it is told or does
 * PRETEND_FAULTS    any of the words below, such as "no-cuda wrong-tensorrt"
 * PRETEND_NVINFER   a library that it keeps loaded, as the real provider does TensorRT's
 *
 * It serves one open at a time. */
#include <dlfcn.h>
#include <onnxruntime_c_api.h>
#include <stdio.h>

static const OrtApi *real;
static OrtApi api;
static char provider[16], engine[4096];
static bool has_precision_flag;
static const OrtSession *wrong_session;

static bool has_fault(const char *kind, const char *subject) {
    char word[64];
    snprintf(word, sizeof word, "%s-%s", kind, subject);
    return getenv("PRETEND_FAULTS") && strstr(getenv("PRETEND_FAULTS"), word);
}

static void note(const char *key, const char *value) {
    FILE *log = fopen(getenv("PRETEND_LOG"), "a");
    fprintf(log, "%s=%s\n", key, value);
    fclose(log);
}

static OrtStatus *list_providers(char ***names, int *count) {
    static char *all[] = {"TensorrtExecutionProvider", "CUDAExecutionProvider", "CPUExecutionProvider"};
    *names = all;
    *count = 3;
    return NULL;
}

static OrtStatus *release_providers(char **names, int count) {
    return NULL;
}

static OrtStatus *create_session_options(OrtSessionOptions **options) {
    static void *nvinfer;
    if (nvinfer)
        dlclose(nvinfer);
    nvinfer = getenv("PRETEND_NVINFER") ? dlopen(getenv("PRETEND_NVINFER"), RTLD_NOW) : NULL;
    strcpy(provider, "cpu");
    engine[0] = '\0';
    has_precision_flag = false;
    return real->CreateSessionOptions(options);
}

static OrtStatus *update(const char *name, const char *const *keys, const char *const *values, size_t count) {
    if (has_fault("no", name))
        return real->CreateStatus(ORT_FAIL, "Failed to load library");
    for (size_t at = 0; at < count; at++) {
        if (!values[at] || !values[at][0])
            return real->CreateStatus(ORT_INVALID_ARGUMENT, "key/value cannot be empty");
        note(keys[at], values[at]);
        /* Like the real provider, it gives the engines of all models with one structure the same name. */
        if (strcmp(keys[at], "trt_engine_cache_path") == 0)
            snprintf(engine, sizeof engine, "%s/graph_sm87.engine", values[at]);
        if (strcmp(keys[at], "trt_fp16_enable") == 0 || strcmp(keys[at], "trt_int8_enable") == 0)
            has_precision_flag |= values[at][0] == '1';
    }
    return NULL;
}

#define PRETEND(name, Options)                                                                               \
    static OrtStatus *create_##name(Options **options) {                                                     \
        *options = malloc(1);                                                                                \
        return NULL;                                                                                         \
    }                                                                                                        \
    static OrtStatus *update_##name(Options *options, const char *const *keys, const char *const *values,    \
                                    size_t count) {                                                          \
        return update(#name, keys, values, count);                                                           \
    }                                                                                                        \
    static OrtStatus *append_##name(OrtSessionOptions *session, const Options *options) {                    \
        strcpy(provider, #name);                                                                             \
        return NULL;                                                                                         \
    }                                                                                                        \
    static void release_##name(Options *options) {                                                           \
        free(options);                                                                                       \
    }
PRETEND(tensorrt, OrtTensorRTProviderOptionsV2)
PRETEND(cuda, OrtCUDAProviderOptionsV2)

static OrtStatus *add_entry(OrtSessionOptions *options, const char *key, const char *value) {
    note(key, value);
    return strstr(key, "disable_cpu") ? NULL : real->AddSessionConfigEntry(options, key, value);
}

static OrtStatus *load_or_build_engine(void) {
    if (has_fault("needs", "flags") && !has_precision_flag)
        return real->CreateStatus(ORT_FAIL, "fp16 is not configured in the builder");
    FILE *file = fopen(engine, "r");
    if (file) {
        int first = getc(file);
        fclose(file);
        note("engine", first == 'E' ? "loaded" : "corrupt");
        return first == 'E' ? NULL : real->CreateStatus(ORT_EP_FAIL, "could not deserialize engine");
    }
    note("engine", "built");
    if (engine[0]) {
        file = fopen(engine, "w");
        fputs("E", file);
        fclose(file);
    }
    return NULL;
}

static OrtStatus *create_session(const OrtEnv *environment, const void *model, size_t length,
                                 const OrtSessionOptions *options, OrtSession **session) {
    note("session", provider);
    OrtStatus *status = strcmp(provider, "tensorrt") == 0 ? load_or_build_engine() : NULL;
    if (!status)
        status = real->CreateSessionFromArray(environment, model, length, options, session);
    wrong_session = !status && has_fault("wrong", provider) ? *session : NULL;
    return status;
}

static OrtStatus *run(OrtSession *session, const OrtRunOptions *options, const char *const *input_names,
                      const OrtValue *const *inputs, size_t input_count, const char *const *output_names,
                      size_t output_count, OrtValue **outputs) {
    OrtTensorTypeAndShapeInfo *shape;
    int64_t sides[4];
    char text[64];
    OrtStatus *status = real->GetTensorTypeAndShape(inputs[0], &shape);
    if (status || (status = real->GetDimensions(shape, sides, 4)))
        return status;
    real->ReleaseTensorTypeAndShapeInfo(shape);
    snprintf(text, sizeof text, "%d frames, %s", (int)sides[0], output_count == 2 ? "with map" : "no map");
    note("run", text);
    if (has_fault("lost", "device"))
        return real->CreateStatus(ORT_EP_FAIL, "CUDA failure 719");
    status =
        real->Run(session, options, input_names, inputs, input_count, output_names, output_count, outputs);
    float *score;
    if (!status && session == wrong_session &&
        !(status = real->GetTensorMutableData(outputs[0], (void **)&score)))
        *score *= 1.02f;
    return status;
}

static const OrtApi *get_api(uint32_t version) {
    const OrtApiBase *(*get_base)(void) =
        dlsym(dlopen(getenv("REAL_ONNXRUNTIME"), RTLD_NOW), "OrtGetApiBase");
    real = get_base()->GetApi(version);
    api = *real;
    api.GetAvailableProviders = list_providers;
    api.ReleaseAvailableProviders = release_providers;
    api.CreateSessionOptions = create_session_options;
    api.AddSessionConfigEntry = add_entry;
    api.CreateTensorRTProviderOptions = create_tensorrt;
    api.UpdateTensorRTProviderOptions = update_tensorrt;
    api.SessionOptionsAppendExecutionProvider_TensorRT_V2 = append_tensorrt;
    api.ReleaseTensorRTProviderOptions = release_tensorrt;
    api.CreateCUDAProviderOptions = create_cuda;
    api.UpdateCUDAProviderOptions = update_cuda;
    api.SessionOptionsAppendExecutionProvider_CUDA_V2 = append_cuda;
    api.ReleaseCUDAProviderOptions = release_cuda;
    api.CreateSessionFromArray = create_session;
    api.Run = run;
    return &api;
}

static const char *get_version(void) {
    return has_fault("old", "release") ? "1.16.3" : "1.19.0";
}

const OrtApiBase *OrtGetApiBase(void) {
    static const OrtApiBase base = {get_api, get_version};
    note("ORT_DISABLE_TELEMETRY",
         getenv("ORT_DISABLE_TELEMETRY") ? getenv("ORT_DISABLE_TELEMETRY") : "unset");
    return &base;
}
