#include "engine_cache.h"

#include <inttypes.h>
#include <string.h>

#include "cache_file.h"
#include "files.h"

bool name_cache_entry(CacheEntry *entry, const char *cache, Span model, const Libraries *libraries,
                      const Settings *settings) {
    char folder[PATH_BYTES], name[128];
    if (!find_cache(folder, cache))
        return false;
    const OpenVino *openvino = &libraries->openvino;
    /* Entries named "openvino-bf16" alone have their distances in BF16 too, and must never be taken. */
    bool is_bf16 = settings->provider == NORMOCC_PROVIDER_OPENVINO_BF16;
    if (is_openvino(settings->provider))
        snprintf(name, sizeof name, "openvino%s-%.30s-%016" PRIx64 "-cpu%016" PRIx64 "-threads%d",
                 is_bf16 ? "-bf16-encoder" : "", openvino->version, digest(model),
                 digest((Span){openvino->processor, strlen(openvino->processor)}), settings->threads);
    else
        snprintf(name, sizeof name, "onnxruntime-%.20s-%016" PRIx64 "-gpu%d-batch%d%s",
                 libraries->onnxruntime.version, digest(find_graph(model)), settings->device,
                 settings->max_batch, settings->precision_flags ? "-flags" : "");
    for (char *slash; (slash = strchr(name, '/'));) /* OpenVINO's version ends with its branch. */
        *slash = '-';
    return join_path(entry->cache, folder, ".") && join_path(entry->folder, folder, name) &&
           name_draft(entry->draft, entry->folder);
}

bool make_draft(const CacheEntry *entry) {
    make_parents(entry->draft);
    return make_folder(entry->draft);
}

static void remove_file(const char *path, const char *name, void *context) {
    (void)name, (void)context;
    remove_path(path);
}

static void remove_folder(const char *folder) {
    list_folder(folder, remove_file, NULL);
    remove_path(folder);
}

void finish_draft(const CacheEntry *entry, bool keep) {
    if (keep)
        remove_folder(entry->folder);
    if (!keep || !rename_path(entry->draft, entry->folder))
        remove_folder(entry->draft);
}

static void remove_timings(const char *path, const char *name, void *context) {
    if (strstr(name, "TensorrtExecutionProvider_cache_") == name)
        remove_file(path, name, context);
}

void forget_timings(const CacheEntry *entry) {
    list_folder(entry->cache, remove_timings, NULL);
}
