#include "openvino.h"

#include <string.h>

#include "config.h"
#include "search.h"

enum { OLDEST_YEAR = 2025 };

static const Call calls[] = {
    {"ov_get_openvino_version", offsetof(OpenVino, get_version)},
    {"ov_version_free", offsetof(OpenVino, version_free)},
    {"ov_get_last_err_msg", offsetof(OpenVino, last_error)},
    {"ov_free", offsetof(OpenVino, text_free)},
    {"ov_core_create", offsetof(OpenVino, core_create)},
    {"ov_core_free", offsetof(OpenVino, core_free)},
    {"ov_core_get_property", offsetof(OpenVino, get_property)},
    {"ov_core_set_property", offsetof(OpenVino, set_property)},
    {"ov_core_read_model_from_memory_buffer", offsetof(OpenVino, read_model)},
    {"ov_model_reshape_single_input", offsetof(OpenVino, reshape)},
    {"ov_model_free", offsetof(OpenVino, model_free)},
    {"ov_core_compile_model", offsetof(OpenVino, compile)},
    {"ov_core_import_model", offsetof(OpenVino, import_model)},
    {"ov_compiled_model_export_model", offsetof(OpenVino, export_model)},
    {"ov_compiled_model_free", offsetof(OpenVino, compiled_free)},
    {"ov_compiled_model_create_infer_request", offsetof(OpenVino, request_create)},
    {"ov_infer_request_free", offsetof(OpenVino, request_free)},
    {"ov_infer_request_get_tensor", offsetof(OpenVino, get_tensor)},
    {"ov_infer_request_infer", offsetof(OpenVino, infer)},
    {"ov_tensor_get_byte_size", offsetof(OpenVino, tensor_bytes)},
    {"ov_tensor_data", offsetof(OpenVino, tensor_data)},
    {"ov_tensor_free", offsetof(OpenVino, tensor_free)},
};

static bool load_library(const char *path, void *context, char *why) {
    OpenVino *openvino = context;
    if (!load_calls(path, calls, sizeof calls / sizeof *calls, openvino, why))
        return false;
    OvVersion version = {0};
    if (openvino->get_version(&version) == 0)
        snprintf(openvino->version, sizeof openvino->version, "%s", version.number);
    openvino->version_free(&version);
    int year = 0;
    snprintf(why, PATH_BYTES, "%.1000s is release %s, and %d.0 is the oldest that works", path,
             openvino->version, OLDEST_YEAR);
    return sscanf(openvino->version, "%4d", &year) == 1 && year >= OLDEST_YEAR;
}

static const Library library = {
    "NORMOCC_OPENVINO",  {OPENVINO_NAME},     OPENVINO_PREFIX, "openvino/libs",
    OPENVINO_IN_RELEASE, CONFIGURED_OPENVINO, load_library,
};

bool is_openvino_named(const char *chosen) {
    return is_named(&library, chosen);
}

static int describe_processor(void *context) {
    OpenVino *openvino = context;
    char *name = NULL, *abilities = NULL;
    int status = openvino->get_property(openvino->core, "CPU", "FULL_DEVICE_NAME", &name);
    if (!status)
        status = openvino->get_property(openvino->core, "CPU", "OPTIMIZATION_CAPABILITIES", &abilities);
    if (!status) {
        snprintf(openvino->processor, sizeof openvino->processor, "%s %s", name, abilities);
        openvino->has_bf16 = strstr(abilities, "BF16") != NULL;
    }
    openvino->text_free(name);
    openvino->text_free(abilities);
    return status;
}

normocc_status open_openvino(OpenVino *openvino, const char *chosen) {
    static Lock loading = LOCK_INIT;
    char why[PATH_BYTES];
    lock(&loading);
    /* Or OpenVINO's thread library loads its parts in a way at which a sanitizer ends the process. */
    if (is_sanitized())
        set_variable_if_unset("TBB_ENABLE_SANITIZERS", "1");
    bool found = search(&library, chosen, openvino, why);
    unlock(&loading);
    if (!found)
        return fail_because(NORMOCC_ERROR_NO_RUNTIME, "OpenVINO cannot be loaded", why,
                            "Set NORMOCC_OPENVINO to its C library, to an unpacked release, or to a Python "
                            "environment where `pip install openvino` has run.");
    int status = openvino->core_create(&openvino->core);
    /* The first question loads the CPU plugin, which gives this thread a signal stack and unmaps it when the
       core is freed. If another thread frees it, this one would crash at its next signal. */
    if (!status)
        status = keeping_signal_stack(describe_processor, openvino);
    return openvino_checked(openvino, status, "OpenVINO cannot start", "Install it again.");
}

void close_openvino(OpenVino *openvino) {
    if (openvino->core)
        openvino->core_free(openvino->core);
    *openvino = (OpenVino){0};
}

normocc_status openvino_checked(const OpenVino *openvino, int status, const char *problem, const char *fix) {
    if (!status)
        return NORMOCC_OK;
    const char *cause = openvino->last_error();
    fail_because(NORMOCC_ERROR_RUNTIME, problem, cause ? cause : "it gives no cause", fix);
    openvino->text_free(cause);
    return NORMOCC_ERROR_RUNTIME;
}
