#include "providers.h"

#include "advice.h"
#include "engine_cache.h"
#include "reference.h"

typedef struct {
    Session *session;
    Libraries *libraries;
    Span model;
    const Card *card;
    const normocc_options *options;
    char *warnings;
} Request;

static normocc_status open_checked(const Request *request, Settings settings) {
    Session *session = request->session;
    normocc_status status =
        open_session(session, request->libraries, request->model, request->card, &settings);
    if (status == NORMOCC_OK)
        status = check_references(session, request->card);
    if (status != NORMOCC_OK)
        close_session(session);
    return status;
}

static normocc_status open_cached(const Request *request, Settings settings) {
    CacheEntry entry;
    bool named =
        name_cache_entry(&entry, request->options->cache_dir, request->model, request->libraries, &settings);
    settings.timing_folder = entry.cache;
    if (named && is_folder(entry.folder)) {
        settings.engine_folder = entry.folder;
        settings.is_cached = true;
        normocc_status status = open_checked(request, settings);
        if (status == NORMOCC_OK || status == NORMOCC_ERROR_NO_PROVIDER)
            return status;
        add_line(request->warnings, "%s: this cached engine failed, so it is built again.", entry.folder);
    }
    bool drafted = named && make_draft(&entry);
    settings.engine_folder = drafted ? entry.draft : NULL;
    settings.is_cached = false;
    normocc_status status = open_checked(request, settings);
    /* The TensorRT provider has written its engine by itself. */
    bool saved =
        drafted && status == NORMOCC_OK &&
        (!is_openvino(settings.provider) || save_openvino_graph(&request->session->openvino, entry.draft));
    if (drafted)
        finish_draft(&entry, saved);
    if (drafted && !saved && !is_openvino(settings.provider))
        forget_timings(&entry);
    if (status == NORMOCC_OK && !saved)
        add_line(request->warnings, "The engine cache cannot be written, so the next start will build again. "
                                    "Set cache_dir or NORMOCC_CACHE to a writable folder.");
    return status;
}

static normocc_status open_tensorrt(const Request *request, Settings settings) {
    normocc_status status = open_cached(request, settings);
    /* From TensorRT 10 the provider obeys the graph's types, but only if no precision flag is set.
     * TensorRT 8 refuses a graph below FP32 without one. The provider does not say which it has. */
    if (status == NORMOCC_ERROR_RUNTIME && strcmp(request->card->precision, "fp32") != 0) {
        settings.precision_flags = true;
        status = open_cached(request, settings);
    }
    return status;
}

/* Whether the provider is worth a try, so that AUTO should say why it failed. */
static normocc_status check_offered(const Request *request, normocc_provider provider) {
    const Libraries *libraries = request->libraries;
    if (provider == NORMOCC_PROVIDER_OPENVINO_BF16 && !libraries->openvino.has_bf16)
        return fail(NORMOCC_ERROR_NO_PROVIDER,
                    "this CPU has no BF16 instructions. Use the openvino provider.");
    if (is_gpu(provider) && !has_provider(&libraries->onnxruntime, provider))
        return fail(
            NORMOCC_ERROR_NO_PROVIDER,
            "this build of ONNX Runtime %s has no %s provider. Set NORMOCC_ONNXRUNTIME to the library of "
            "a GPU build, such as onnxruntime-gpu's.",
            libraries->onnxruntime.version, provider_name(provider));
    return NORMOCC_OK;
}

static normocc_status open_named(const Request *request, normocc_provider provider) {
    const normocc_options *options = request->options;
    Settings settings = {.provider = provider,
                         .device = options->device,
                         .threads = options->threads,
                         .max_batch = options->max_batch};
    if (provider == NORMOCC_PROVIDER_TENSORRT)
        return open_tensorrt(request, settings);
    return is_openvino(provider) ? open_cached(request, settings) : open_checked(request, settings);
}

/* Load the library behind a provider, unless it is loaded. */
static normocc_status load_library(const Request *request, normocc_provider provider) {
    Runtime *onnxruntime = &request->libraries->onnxruntime;
    OpenVino *openvino = &request->libraries->openvino;
    normocc_status status = NORMOCC_OK;
    if (is_openvino(provider)) {
        if (!openvino->core && (status = open_openvino(openvino, request->options->openvino)))
            close_openvino(openvino);
    } else if (!onnxruntime->api && (status = open_runtime(onnxruntime, request->options->onnxruntime))) {
        close_runtime(onnxruntime);
    }
    return status;
}

/* In the order of runtime/_backends/__init__.py. */
static normocc_status open_fastest(const Request *request) {
    static const normocc_provider order[] = {NORMOCC_PROVIDER_TENSORRT, NORMOCC_PROVIDER_CUDA,
                                             NORMOCC_PROVIDER_OPENVINO_BF16, NORMOCC_PROVIDER_OPENVINO};
    const normocc_options *options = request->options;
    for (size_t index = 0; index < sizeof order / sizeof *order; index++) {
        normocc_provider provider = order[index];
        normocc_status loaded = load_library(request, provider);
        bool is_named = is_openvino(provider) ? is_openvino_named(options->openvino)
                                              : is_runtime_named(options->onnxruntime);
        if (loaded != NORMOCC_OK && is_named)
            return loaded;
        if (loaded != NORMOCC_OK || check_offered(request, provider) != NORMOCC_OK)
            continue;
        normocc_status status = open_named(request, provider);
        bool is_last = provider == NORMOCC_PROVIDER_OPENVINO && !request->libraries->onnxruntime.api;
        if (status == NORMOCC_OK || is_last)
            return status;
        add_line(request->warnings, "Passing over %s: %s", provider_name(provider), normocc_last_error());
    }
    TRY(load_library(request, NORMOCC_PROVIDER_CPU));
    return open_named(request, NORMOCC_PROVIDER_CPU);
}

normocc_status open_provider(Session *session, Libraries *libraries, Span model, const Card *card,
                             const normocc_options *options, char *warnings) {
    Request request = {session, libraries, model, card, options, warnings};
    if (options->provider == NORMOCC_PROVIDER_AUTO) {
        TRY(open_fastest(&request));
    } else {
        TRY(load_library(&request, options->provider));
        TRY(check_offered(&request, options->provider));
        TRY(open_named(&request, options->provider));
    }
    if (libraries->openvino.core) /* Its own would wait for the parent's threads. */
        spare_children_from_exit_handlers();
    advise(warnings, card, options, session->provider, libraries->openvino.core != NULL);
    return NORMOCC_OK;
}
