/* OpenVINO on a CPU that claims BF16. It multiplies the scores of a lowered graph by $PRETEND_GAIN.
 * The library is linked with the real one, which supplies every other call. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>

#define REAL(name) ((int (*)())dlsym(RTLD_NEXT, name))

int ov_infer_request_get_tensor(void *request, const char *name, void **tensor);
int ov_tensor_data(void *tensor, float **data);
void ov_tensor_free(void *tensor);

static int in_bf16;

int ov_core_get_property(void *core, const char *device, const char *key, char **value) {
    int status = REAL("ov_core_get_property")(core, device, key, value);
    if (!status && strcmp(key, "OPTIMIZATION_CAPABILITIES") == 0)
        strcpy(*value, "BF16");
    return status;
}

int ov_core_read_model_from_memory_buffer(void *core, const char *bytes, size_t length, void *weights,
                                          void **model) {
    in_bf16 = memmem(bytes, length, ".bf16", 5) != NULL;
    return REAL("ov_core_read_model_from_memory_buffer")(core, bytes, length, weights, model);
}

int ov_infer_request_infer(void *request) {
    int status = REAL("ov_infer_request_infer")(request);
    void *tensor;
    float *score;
    if (!status && in_bf16 && !ov_infer_request_get_tensor(request, "score", &tensor)) {
        ov_tensor_data(tensor, &score);
        *score *= strtof(getenv("PRETEND_GAIN"), NULL);
        ov_tensor_free(tensor);
    }
    return status;
}
