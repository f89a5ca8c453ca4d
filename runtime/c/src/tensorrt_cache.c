#include "tensorrt_cache.h"

#include <string.h>

#include "cache_file.h"
#include "reference.h"
#include "sha256.h"

enum { RECIPE_VERSION = 1 }; /* As in runtime/_backends/tensorrt_build.py. */

typedef struct {
    Session *session;
    const TensorRt *tensorrt;
    const Card *card;
    int32_t max_batch;
    char *warnings;
    EngineGraph graph;
    char plan_path[PATH_BYTES], timings_path[PATH_BYTES];
    Buffer stored; /* What was last read from the cache. */
} Job;

static void name_entries(Job *job, const char *cache) {
    const TensorRt *tensorrt = job->tensorrt;
    char device[512], key[1024], graph[SHA256_TEXT];
    sha256_text(job->graph.content, graph);
    snprintf(device, sizeof device, "%.20s %s\n%s", tensorrt->module->product, tensorrt->version,
             tensorrt->cuda.description);
    snprintf(key, sizeof key, "%s\n%s\n%s\n%d\n%d", device, graph, job->card->precision, job->max_batch,
             RECIPE_VERSION);
    name_cache_file(job->plan_path, cache, "tensorrt", key);
    name_cache_file(job->timings_path, cache, "timings", device);
}

/* `is_at_fault` becomes whether the plan is, so that another might work. */
static normocc_status open_checked(Job *job, Span plan, bool *is_at_fault) {
    Session *session = job->session;
    *session = (Session){.provider = NORMOCC_PROVIDER_TENSORRT};
    normocc_status status =
        open_engine(&session->engine, job->tensorrt, plan, job->card, &job->graph, job->max_batch);
    THEN(status, check_references(session, job->card));
    *is_at_fault = !session->engine.loaded || status == NORMOCC_ERROR_REFERENCE;
    /* The timings behind a wrong engine would pick the same kernels again. */
    if (status == NORMOCC_ERROR_REFERENCE)
        remove_path(job->timings_path);
    if (status != NORMOCC_OK)
        close_session(session);
    return status;
}

static normocc_status build(Job *job, TensorRtBytes *plan, TensorRtBytes *timings) {
    const TensorRt *tensorrt = job->tensorrt;
    Span earlier = read_cache_file(job->timings_path, &job->stored, job->warnings);
    TensorRtRecipe recipe = {
        .graph = {job->graph.content.data, job->graph.content.length, NULL},
        .timings = {earlier.data, earlier.length, NULL},
        .width = job->card->input_size.width,
        .height = job->card->input_size.height,
        .max_batch = job->max_batch,
        .has_fp16 = strstr(job->card->precision, "fp16") != NULL,
        .has_int8 = strstr(job->card->precision, "int8") != NULL,
    };
    TRY(enter_gpu(&tensorrt->cuda));
    lock(&no_capture);
    normocc_status status =
        tensorrt_checked(tensorrt, tensorrt->module->build(&recipe, plan, timings), "building an engine");
    unlock(&no_capture);
    leave_gpu(&tensorrt->cuda);
    return status;
}

static normocc_status open_built(Job *job) {
    TensorRtBytes plan = {0}, timings = {0};
    bool is_at_fault;
    normocc_status status = build(job, &plan, &timings);
    THEN(status, open_checked(job, (Span){plan.data, plan.length}, &is_at_fault));
    if (status == NORMOCC_OK && !write_cache_file(job->plan_path, (Span){plan.data, plan.length}))
        add_line(job->warnings, CACHE_IS_READ_ONLY);
    if (status == NORMOCC_OK && timings.length)
        write_cache_file(job->timings_path, (Span){timings.data, timings.length});
    if (plan.owner)
        job->tensorrt->module->free_bytes(plan.owner);
    if (timings.owner)
        job->tensorrt->module->free_bytes(timings.owner);
    return status;
}

static normocc_status open_cached_or_built(Job *job) {
    Span plan = read_cache_file(job->plan_path, &job->stored, job->warnings);
    if (plan.length) {
        bool is_at_fault;
        normocc_status status = open_checked(job, plan, &is_at_fault);
        if (status == NORMOCC_OK || !is_at_fault)
            return status;
        add_line(job->warnings, "%s: this cached engine failed, so it is built again.", job->plan_path);
        if (status == NORMOCC_ERROR_REFERENCE) /* One that did not load may only have lacked memory. */
            remove_path(job->plan_path);
    }
    return open_built(job);
}

normocc_status open_native_session(Session *session, const TensorRt *tensorrt, Span model, const Card *card,
                                   const normocc_options *options, char *warnings) {
    Job job = {.session = session,
               .tensorrt = tensorrt,
               .card = card,
               .max_batch = options->max_batch,
               .warnings = warnings};
    Buffer graph = {0};
    normocc_status status = make_engine_graph(model, &graph, &job.graph);
    if (status == NORMOCC_OK) {
        name_entries(&job, options->cache_dir);
        status = open_cached_or_built(&job);
    }
    free(job.stored.data);
    free(graph.data);
    if (status == NORMOCC_OK && session->engine.has_failed_to_capture)
        add_line(warnings, "CUDA graph capture failed, so kernels are launched one by one.");
    return status;
}
