#include "tensorrt.h"

#include "search.h"

static bool load_module(const char *path, void *context, char *why) {
    TensorRt *tensorrt = context;
    Function entry = load_function(path, TENSORRT_MODULE_ENTRY, why);
    tensorrt->module = entry ? ((const TensorRtModule *(*)(void))entry)() : NULL;
    return tensorrt->module != NULL;
}

static const Library library = {
    "NORMOCC_TENSORRT", {NULL}, TENSORRT_MODULE_NAME, "", "lib", "", load_module,
};

static bool find_beside(char *path) {
    char folder[PATH_BYTES];
    uint64_t length;
    FILE *file = find_own_folder(folder) && join_path(path, folder, TENSORRT_MODULE_NAME)
                     ? open_file(path, &length)
                     : NULL;
    return file && fclose(file) == 0;
}

bool is_tensorrt_named(const char *chosen) {
    return is_named(&library, chosen);
}

bool has_tensorrt_module(const char *chosen) {
    char path[PATH_BYTES];
    return is_tensorrt_named(chosen) || find_beside(path);
}

normocc_status open_tensorrt(TensorRt *tensorrt, const char *chosen, int32_t device) {
    char beside[PATH_BYTES] = "", why[PATH_BYTES] = "it is gone";
    if (!search(&library, !is_tensorrt_named(chosen) && find_beside(beside) ? beside : chosen, tensorrt, why))
        return fail_because(NORMOCC_ERROR_NO_RUNTIME, "TensorRT cannot be loaded", why,
                            "Put the TensorRT that " TENSORRT_MODULE_NAME
                            " was built with on the loader's path, or "
                            "build libnormocc again. NORMOCC_TENSORRT may name another module.");
    int32_t numbers[3];
    tensorrt->module->version(numbers);
    snprintf(tensorrt->version, sizeof tensorrt->version, "%d.%d.%d", numbers[0], numbers[1], numbers[2]);
    return open_cuda(&tensorrt->cuda, device);
}

void close_tensorrt(TensorRt *tensorrt) {
    close_cuda(&tensorrt->cuda);
    *tensorrt = (TensorRt){0};
}

normocc_status tensorrt_checked(const TensorRt *tensorrt, bool has_worked, const char *doing) {
    if (has_worked)
        return NORMOCC_OK;
    char problem[128], cause[MESSAGE_BYTES];
    snprintf(problem, sizeof problem, "TensorRT %s failed while %s", tensorrt->version, doing);
    tensorrt->module->take_errors(cause, sizeof cause);
    return fail_because(NORMOCC_ERROR_RUNTIME, problem, *cause ? cause : "no cause was logged",
                        cure_for(cause,
                                 "If memory ran out, lower max_batch. Otherwise restart the program, or "
                                 "use another provider."));
}
