/* The native provider on the pretend GPU: tensorrt_test MODEL.onnx CASE, with the tiny graph that has kinds.
 */
#include <math.h>
#include <pthread.h>
#include <string.h>

#include "normocc.h"
#include "pretend.h"

#define CHECK(condition)                                                                                     \
    ((condition) ? (void)0                                                                                   \
                 : (fprintf(stderr, "line %d, after a fault in %s: %s\n", __LINE__,                          \
                            pretend_failed ? pretend_failed : "nothing", normocc_last_error()),              \
                    exit(1)))

enum { WIDTH = 48, HEIGHT = 32, PIXELS = WIDTH * HEIGHT, FRAMES = 8 };
extern _Atomic long allocation_count, failing_allocation;

static const char *model;
static uint8_t pixels[FRAMES][3 * PIXELS];
static normocc_frame frames[FRAMES];
static normocc_result expected[FRAMES];
static float expected_map[PIXELS];

/* Each number of `cache` is a folder of its own. */
static normocc_status open_on(normocc_provider provider, long cache, normocc_detector **detector) {
    char folder[4096];
    snprintf(folder, sizeof folder, "%s/%ld", getenv("NORMOCC_CACHE"), cache);
    normocc_options options = {
        .size = sizeof options, .provider = provider, .threads = 1, .cache_dir = folder};
    return normocc_open(model, &options, detector);
}

static normocc_detector *open_native(void) {
    normocc_detector *detector;
    CHECK(open_on(NORMOCC_PROVIDER_TENSORRT, 0, &detector) == NORMOCC_OK);
    return detector;
}

static bool warns_of(normocc_detector *detector, const char *words) {
    normocc_info info = {.size = sizeof info};
    return normocc_get_info(detector, &info) == NORMOCC_OK && strstr(info.warnings, words);
}

/* Each result is the CPU's, or else the call failed and that frame is a reject. */
static normocc_status check_results(normocc_status status, const normocc_result *results, size_t count) {
    for (size_t at = 0; at < count; at++)
        if (results[at].status == NORMOCC_OK)
            CHECK(fabs(results[at].score - expected[at].score) < 1e-6);
        else
            CHECK(status != NORMOCC_OK && results[at].anomalous && isnan(results[at].score));
    CHECK(pretend_depth == 0);
    return status;
}

static normocc_status score(normocc_detector *detector, size_t count) {
    normocc_result results[FRAMES];
    return check_results(normocc_score_batch(detector, frames, count, results), results, count);
}

static normocc_status score_on_gpu(normocc_detector *detector, size_t count) {
    normocc_result results[FRAMES];
    normocc_frame there[FRAMES];
    uint8_t *memory = memcpy(pretend_memory(sizeof pixels), pixels, sizeof pixels);
    for (size_t at = 0; at < count; at++)
        there[at] = frames[at], there[at].pixels = memory + at * sizeof *pixels;
    normocc_status status = normocc_score_gpu(detector, there, count, NULL, results);
    pretend_free(memory);
    return check_results(status, results, count);
}

static void fail_call(long number) {
    pretend_calls = 0, pretend_failing = number, pretend_failed = NULL;
}

static void scores_and_maps_match_the_cpu_as_the_batch_changes(void) {
    normocc_detector *detector = open_native();
    const size_t counts[] = {1, 3, 3, 3, 8, 8, 1, 2, 4, 5, 6, 7, 7, 1, 1, 3, 8};
    for (size_t at = 0; at < sizeof counts / sizeof *counts; at++)
        CHECK(score(detector, counts[at]) == NORMOCC_OK);
    float map[PIXELS];
    normocc_frame frame = frames[0];
    normocc_result result;
    frame.map = map, frame.map_length = PIXELS;
    CHECK(normocc_score(detector, &frame, &result) == NORMOCC_OK && !memcmp(map, expected_map, sizeof map));
    normocc_close(detector);
}

static void a_steady_run_is_one_upload_one_replay_and_the_score(void) {
    normocc_detector *detector = open_native();
    CHECK(score(detector, 3) == NORMOCC_OK && score(detector, 3) == NORMOCC_OK);
    long live = pretend_live;
    pretend_calls = pretend_replays = pretend_uploaded = pretend_downloaded = allocation_count = 0;
    CHECK(score(detector, 1) == NORMOCC_OK && score(detector, 3) == NORMOCC_OK);
    CHECK(pretend_calls == 2 * 5 && pretend_replays == 2 && pretend_live == live && allocation_count == 0);
    CHECK(pretend_uploaded == 4 * 3 * PIXELS && pretend_downloaded == 4 * sizeof(float));
    normocc_close(detector);
}

static void replay_can_be_switched_off(void) {
    setenv("NORMOCC_CUDA_GRAPH", "0", 1);
    normocc_detector *detector = open_native();
    CHECK(score(detector, 1) == NORMOCC_OK && score(detector, 2) == NORMOCC_OK && pretend_replays == 0);
    normocc_close(detector);
}

static void a_wrong_engine_is_refused_and_nothing_of_it_is_cached(void) {
    normocc_detector *detector;
    pretend_gain = 1.02f;
    CHECK(open_on(NORMOCC_PROVIDER_TENSORRT, 0, &detector) == NORMOCC_ERROR_REFERENCE && !detector);
    CHECK(open_on(NORMOCC_PROVIDER_AUTO, 0, &detector) == NORMOCC_OK &&
          warns_of(detector, "Passing over tensorrt"));
    normocc_close(detector);
    pretend_gain = 1;
    normocc_close(open_native());
    normocc_close(open_native());
    CHECK(pretend_builds == 3 && pretend_timed == 3);
}

static void a_fault_at_any_call_of_an_open_leaves_nothing_behind(void) {
    long number, refused = 0;
    for (int is_cached = 0; is_cached < 2; is_cached++) {
        for (number = 1; number == 1 || pretend_failed; number++) {
            normocc_detector *detector;
            fail_call(0);
            normocc_close(is_cached ? open_native() : NULL);
            fail_call(number);
            normocc_status status = open_on(NORMOCC_PROVIDER_TENSORRT, is_cached ? 0 : number, &detector);
            pretend_failing = 0;
            if (status == NORMOCC_OK) /* Only a capture or a cached engine can be done without. */
                CHECK(score(detector, 2) == NORMOCC_OK &&
                      (!pretend_failed || warns_of(detector, "one by one") ||
                       warns_of(detector, "built again")));
            refused += status != NORMOCC_OK;
            normocc_close(detector);
            CHECK(pretend_live == 0 && pretend_depth == 0);
        }
    }
    CHECK(number > 40 && refused > 70);
}

static void after_a_fault_at_any_call_of_a_run_the_next_scores_are_right(void) {
    long number, refused = 0;
    for (number = 1; number == 1 || pretend_failed; number++) {
        fail_call(0);
        normocc_detector *detector = open_native();
        fail_call(number);
        refused += score(detector, 2) != NORMOCC_OK;
        refused += score_on_gpu(detector, 2) != NORMOCC_OK;
        long reached = pretend_calls;
        CHECK((reached < number) == !pretend_failed);
        pretend_failing = 0;
        for (int turn = 0; turn < 2; turn++)
            CHECK(score(detector, 2) == NORMOCC_OK && score_on_gpu(detector, 1) == NORMOCC_OK);
        normocc_close(detector);
        CHECK(pretend_live == 0);
    }
    CHECK(number > 30 && refused > 20);
}

static void a_close_without_its_context_still_frees_everything(void) {
    normocc_detector *detector = open_native();
    fail_call(1);
    normocc_close(detector);
    CHECK(pretend_failed && pretend_depth == 0);
}

static void running_out_of_host_memory_is_an_error(void) {
    long number = 1;
    for (bool has_failed = true; has_failed; number++) {
        normocc_detector *detector;
        allocation_count = 0, failing_allocation = number;
        normocc_status status = open_on(NORMOCC_PROVIDER_TENSORRT, 0, &detector);
        status = status ? status : score_on_gpu(detector, 2);
        has_failed = allocation_count >= number, failing_allocation = 0;
        CHECK(status == NORMOCC_OK || status == NORMOCC_ERROR_OUT_OF_MEMORY);
        normocc_close(detector);
        CHECK(pretend_live == 0);
    }
    CHECK(number > 6);
}

static void frames_on_the_gpu_score_as_on_the_host_in_every_layout(void) {
    enum { STRIDE = 256 };
    static uint8_t padded[STRIDE * HEIGHT];
    for (size_t at = 0; at < sizeof padded; at++)
        padded[at] = (uint8_t)(at * at / 7);
    normocc_detector *detector = open_native();
    void *stream = pretend_stream();
    const normocc_pixel_format formats[] = {NORMOCC_MONO8, NORMOCC_RGB, NORMOCC_BGR, NORMOCC_RGBA,
                                            NORMOCC_BGRA};
    for (int turn = 0; turn < 10; turn++) {
        float maps[2][PIXELS];
        normocc_result results[2];
        normocc_region regions[2][4];
        size_t counts[2], top = turn % 2 * STRIDE * (HEIGHT - 1);
        uint8_t *memory = pretend_memory(sizeof padded);
        normocc_frame frame = {
            padded + top, top ? -STRIDE : STRIDE, WIDTH, HEIGHT, formats[turn / 2], maps[0], PIXELS};
        CHECK(!normocc_score_regions(detector, &frame, results, regions[0], sizeof **regions, 4, counts));
        pretend_copy(memory, padded, sizeof padded, stream); /* The camera has not finished yet. */
        frame.pixels = memory + top, frame.map = maps[1], pretend_uploaded = 0;
        CHECK(!normocc_score_gpu_regions(detector, &frame, stream, results + 1, regions[1], sizeof **regions,
                                         4, counts + 1));
        CHECK(results[0].score == results[1].score && !memcmp(maps[0], maps[1], sizeof *maps) &&
              !pretend_uploaded);
        CHECK(counts[0] && counts[0] == counts[1] && !memcmp(regions[0], regions[1], sizeof **regions));
        pretend_free(memory);
    }
    pretend_free(stream);
    normocc_close(detector);
}

static void a_bad_frame_on_the_gpu_fails_alone_and_is_never_read(void) {
    normocc_detector *detector = open_native();
    uint8_t *memory = memcpy(pretend_memory(sizeof *pixels), pixels[0], sizeof *pixels);
    normocc_frame good = {memory, 3 * WIDTH, WIDTH, HEIGHT, NORMOCC_RGB, NULL, 0};
    normocc_frame given[] = {good, frames[0], good, good, good, good, good};
    normocc_result results[7];
    given[2].stride++, given[3].stride *= -1, given[4].height--, given[5].format = NORMOCC_MONO12,
                                                                 given[6].pixels = NULL;
    const normocc_status wanted[] = {
        NORMOCC_OK,         NORMOCC_ERROR_STRIDE,       NORMOCC_ERROR_STRIDE,      NORMOCC_ERROR_STRIDE,
        NORMOCC_ERROR_SIZE, NORMOCC_ERROR_PIXEL_FORMAT, NORMOCC_ERROR_NULL_POINTER};
    CHECK(check_results(normocc_score_gpu(detector, given, 7, NULL, results), results, 7) == wanted[1]);
    for (int at = 0; at < 7; at++)
        CHECK(results[at].status == wanted[at]);
    normocc_close(detector);
    CHECK(open_on(NORMOCC_PROVIDER_CPU, 0, &detector) == NORMOCC_OK);
    CHECK(check_results(normocc_score_gpu(detector, given, 1, NULL, results), results, 1) ==
          NORMOCC_ERROR_NO_PROVIDER);
    normocc_close(detector);
    pretend_free(memory);
}

static void *work(void *shared) {
    normocc_detector *own = open_native();
    for (size_t turn = 0; turn < 12; turn++)
        CHECK(score(turn % 2 ? own : shared, 1 + turn % 3) == NORMOCC_OK);
    normocc_close(own);
    return NULL;
}

static void threads(void) {
    normocc_detector *shared = open_native();
    pthread_t workers[3];
    for (int at = 0; at < 3; at++)
        pthread_create(&workers[at], NULL, work, shared);
    for (int at = 0; at < 3; at++)
        pthread_join(workers[at], NULL);
    normocc_close(shared);
}

static void score_on_the_cpu(void) {
    for (size_t at = 0; at < FRAMES; at++) {
        for (size_t byte = 0; byte < sizeof *pixels; byte++)
            pixels[at][byte] = (uint8_t)(128 + byte * byte % (20 + 13 * at));
        frames[at] = (normocc_frame){pixels[at], 3 * WIDTH, WIDTH, HEIGHT, NORMOCC_RGB, NULL, 0};
    }
    normocc_detector *detector;
    frames->map = expected_map, frames->map_length = PIXELS;
    CHECK(!open_on(NORMOCC_PROVIDER_CPU, 0, &detector) &&
          !normocc_score_batch(detector, frames, FRAMES, expected));
    frames->map = NULL;
    normocc_close(detector);
}

int main(int count, char **arguments) {
    CHECK(count == 3);
    model = arguments[1];
    score_on_the_cpu();
#define CASE(function)                                                                                       \
    if (strcmp(arguments[2], #function) == 0)                                                                \
    return function(), CHECK(pretend_live == 0), 0
    CASE(scores_and_maps_match_the_cpu_as_the_batch_changes);
    CASE(a_steady_run_is_one_upload_one_replay_and_the_score);
    CASE(replay_can_be_switched_off);
    CASE(a_wrong_engine_is_refused_and_nothing_of_it_is_cached);
    CASE(a_fault_at_any_call_of_an_open_leaves_nothing_behind);
    CASE(after_a_fault_at_any_call_of_a_run_the_next_scores_are_right);
    CASE(a_close_without_its_context_still_frees_everything);
    CASE(running_out_of_host_memory_is_an_error);
    CASE(frames_on_the_gpu_score_as_on_the_host_in_every_layout);
    CASE(a_bad_frame_on_the_gpu_fails_alone_and_is_never_read);
    CASE(threads);
    return 2;
}
