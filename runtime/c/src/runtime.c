#include "runtime.h"

#include "config.h"
#include "ort_api.h"
#include "search.h"

/* The oldest API with all that is used here. Every later release still serves it. */
enum { API_VERSION = 17 };

static bool load_library(const char *library, void *context, char *why) {
    Runtime *runtime = context;
    Function entry = load_function(library, "OrtGetApiBase", why);
    if (!entry)
        return false;
    const OrtApiBase *base = ((const OrtApiBase *(ORT_API_CALL *)(void))entry)();
    runtime->version = base->GetVersionString();
    /* Asking for an API that a release lacks makes it print, so the version is read first. */
    int major = 0, minor = 0;
    if (sscanf(runtime->version, "%4d.%4d", &major, &minor) == 2 && (major > 1 || minor >= API_VERSION))
        runtime->api = base->GetApi(API_VERSION);
    if (!runtime->api)
        snprintf(why, PATH_BYTES, "%.1000s is release %.20s, and 1.%d is the oldest that works", library,
                 runtime->version, API_VERSION);
    return runtime->api != NULL;
}

static const Library onnxruntime = {
    "NORMOCC_ONNXRUNTIME",  {ONNXRUNTIME_NAMES}, ONNXRUNTIME_PREFIX, "onnxruntime/capi", "lib",
    CONFIGURED_ONNXRUNTIME, load_library,
};

bool is_runtime_named(const char *chosen) {
    return is_named(&onnxruntime, chosen);
}

static void ORT_API_CALL discard_log(void *context, OrtLoggingLevel severity, const char *category,
                                     const char *id, const char *location, const char *message) {
    (void)context, (void)severity, (void)category, (void)id, (void)location, (void)message;
}

normocc_status open_runtime(Runtime *runtime, const char *chosen) {
    static Lock loading = LOCK_INIT;
    char why[PATH_BYTES];
    lock(&loading);
    /* Official builds upload telemetry from the moment they start. Only this variable prevents all of it. */
    set_variable_if_unset("ORT_DISABLE_TELEMETRY", "1");
    bool found = search(&onnxruntime, chosen, runtime, why);
    unlock(&loading);
    if (!found)
        return fail(
            NORMOCC_ERROR_NO_RUNTIME,
            "ONNX Runtime cannot be loaded (%s). Set NORMOCC_ONNXRUNTIME to its library, to an unpacked "
            "release, or to a Python environment where `pip install onnxruntime` has run.",
            why);
    const OrtApi *api = runtime->api;
    OrtStatus *status = api->CreateEnvWithCustomLogger(discard_log, NULL, ORT_LOGGING_LEVEL_FATAL, "normocc",
                                                       &runtime->environment);
    if (!status)
        status = api->DisableTelemetryEvents(runtime->environment);
    return checked(runtime, status, NORMOCC_ERROR_RUNTIME, "ONNX Runtime cannot start", "Install it again.");
}

void close_runtime(Runtime *runtime) {
    if (runtime->environment)
        runtime->api->ReleaseEnv(runtime->environment);
    *runtime = (Runtime){0};
}

normocc_status checked(const Runtime *runtime, OrtStatus *status, normocc_status code, const char *problem,
                       const char *fix) {
    if (!status)
        return NORMOCC_OK;
    const char *cause = runtime->api->GetErrorMessage(status);
    if (strstr(cause, "CUDA failure 35:") || strstr(cause, "driver version is insufficient"))
        fix = "The NVIDIA driver is older than the CUDA that this ONNX Runtime is built for. Update it: CUDA "
              "13 "
              "needs 580, and CUDA 12 needs 525.";
    fail_because(code, problem, cause, fix);
    runtime->api->ReleaseStatus(status);
    return code;
}
