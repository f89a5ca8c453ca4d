/* The header's promises, tried from C under a sanitizer: api_test TINY_GRAPH CASE.
 * The graph is that of tests/tiny_graph.py. A pass prints nothing. */
#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "normocc.h"

extern _Atomic long allocation_count, failing_allocation;

#define CHECK(condition)                                                                                     \
    do {                                                                                                     \
        if (!(condition)) {                                                                                  \
            fprintf(stderr, "line %d: %s\nlast error: %s\n", __LINE__, #condition, normocc_last_error());    \
            exit(1);                                                                                         \
        }                                                                                                    \
    } while (0)
#define SAYS(words) (strstr(normocc_last_error(), words) != NULL)

enum { WIDTH = 96, HEIGHT = 64, INPUT_BYTES = 48 * 32 * 3 };
static const char *model;
static const normocc_options one_thread = {
    .size = sizeof one_thread, .provider = NORMOCC_PROVIDER_CPU, .threads = 1};
static normocc_detector *detector;

/* Level 128 + d scores d / 128. Its buffers have no spare byte, so that an overrun is seen. */
static normocc_frame flat_frame(int32_t width, int32_t height, int level) {
    size_t area = (size_t)width * (size_t)height;
    uint8_t *pixels = memset(malloc(area), level, area);
    return (normocc_frame){pixels, width, width, height, NORMOCC_MONO8, malloc(area * sizeof(float)), area};
}

static void free_frame(normocc_frame frame) {
    free((void *)frame.pixels);
    free(frame.map);
}

static int scores(normocc_result result, int level) {
    return result.status == NORMOCC_OK && fabs(result.score - (level - 128) / 128.0) < 1e-5 &&
           result.anomalous == (result.score > result.threshold);
}

static int is_refused(normocc_result result, normocc_status status) {
    return result.status == status && result.anomalous == 1 && isnan(result.score);
}

static int refuses(normocc_frame frame, normocc_status status) {
    normocc_result result = {0};
    uint8_t rgb[INPUT_BYTES];
    return normocc_prepare(detector, &frame, rgb, sizeof rgb) == status &&
           normocc_score(detector, &frame, &result) == status && is_refused(result, status);
}

static void null_pointers(void) {
    const normocc_status null = NORMOCC_ERROR_NULL_POINTER;
    normocc_frame frame = flat_frame(WIDTH, HEIGHT, 128);
    normocc_detector *other = detector;
    normocc_result result = {0};
    normocc_info info = {.size = sizeof info};
    uint8_t rgb[INPUT_BYTES];
    CHECK(normocc_open(NULL, NULL, &other) == null && !other && SAYS("`path`"));
    CHECK(normocc_open(model, NULL, NULL) == null);
    CHECK(normocc_open_memory(NULL, 10, NULL, &other) == null);
    CHECK(normocc_open_memory("x", 1, NULL, NULL) == null);
    CHECK(normocc_get_info(NULL, &info) == null && normocc_get_info(detector, NULL) == null);
    CHECK(normocc_set_threshold(NULL, 1) == null);
    CHECK(normocc_score(NULL, &frame, &result) == null && is_refused(result, null));
    result.anomalous = 0;
    CHECK(normocc_score(detector, NULL, &result) == null && is_refused(result, null));
    CHECK(normocc_score(detector, &frame, NULL) == null);
    CHECK(normocc_prepare(NULL, &frame, rgb, sizeof rgb) == null);
    CHECK(normocc_prepare(detector, NULL, rgb, sizeof rgb) == null);
    CHECK(normocc_prepare(detector, &frame, NULL, sizeof rgb) == null);
    CHECK(refuses((normocc_frame){NULL, 1, 1, 1, NORMOCC_MONO8, NULL, 0}, null));
    normocc_close(NULL);
    free_frame(frame);
}

static void bad_frames(void) {
    uint8_t pixel[8] = {0};
    float value;
    const int32_t sizes[][2] = {
        {0, 1}, {1, 0}, {-1, -1}, {16000, 10001}, {65536, 65536}, {INT32_MAX, INT32_MAX}, {INT32_MIN, 1}};
    for (size_t at = 0; at < sizeof sizes / sizeof *sizes; at++) {
        normocc_frame frame = {pixel, INT32_MAX, sizes[at][0], sizes[at][1], NORMOCC_RGB, NULL, 0};
        CHECK(refuses(frame, NORMOCC_ERROR_SIZE) && SAYS("160000000"));
    }
    const ptrdiff_t row_bytes[] = {0, 10, 20, 20, 20, 20, 30, 30, 40, 40};
    for (normocc_pixel_format format = NORMOCC_MONO8; format <= NORMOCC_BGRA; format++) {
        ptrdiff_t strides[] = {0, row_bytes[format] - 1, 1 - row_bytes[format], PTRDIFF_MAX, PTRDIFF_MIN};
        for (size_t at = 0; at < sizeof strides / sizeof *strides; at++)
            CHECK(refuses((normocc_frame){pixel, strides[at], 10, 2, format, NULL, 0}, NORMOCC_ERROR_STRIDE));
    }
    const normocc_pixel_format formats[] = {0, -1, NORMOCC_MONO10_PACKED + 1, 68, INT32_MAX};
    for (size_t at = 0; at < sizeof formats / sizeof *formats; at++)
        CHECK(refuses((normocc_frame){pixel, 8, 1, 1, formats[at], NULL, 0}, NORMOCC_ERROR_PIXEL_FORMAT));
    CHECK(refuses((normocc_frame){pixel, 2, 2, 1, NORMOCC_MONO8, &value, 1}, NORMOCC_ERROR_SIZE) &&
          SAYS("map"));

    normocc_frame good = {pixel, 1, 1, 1, NORMOCC_MONO8, &value, 1};
    normocc_result result;
    CHECK(normocc_prepare(detector, &good, pixel, INPUT_BYTES - 1) == NORMOCC_ERROR_SIZE);
    CHECK(normocc_score(detector, &good, &result) == NORMOCC_OK && scores(result, 256));
}

static void options_and_sizes(void) {
    normocc_detector *other;
    const size_t size = sizeof(normocc_options);
    const normocc_options bad[] = {
        {.size = size, .provider = 6},         {.size = size, .provider = -1},
        {.size = size, .device = -1},          {.size = size, .threads = -1},
        {.size = size, .threads = 100000},     {.size = size, .max_batch = 1025},
        {.size = size, .threshold = -1},       {.size = size, .threshold = NAN},
        {.size = size, .threshold = INFINITY},
    };
    for (size_t at = 0; at < sizeof bad / sizeof *bad; at++)
        CHECK(normocc_open(model, &bad[at], &other) == NORMOCC_ERROR_OPTION && !other);
    CHECK(normocc_open(model, &(normocc_options){0}, &other) == NORMOCC_ERROR_SIZE && SAYS("sizeof"));
    CHECK(normocc_open(model, &(normocc_options){.size = SIZE_MAX}, &other) == NORMOCC_ERROR_SIZE);
    CHECK(normocc_open_memory("", 0, NULL, &other) == NORMOCC_ERROR_DAMAGED_MODEL);
    CHECK(normocc_open_memory("", SIZE_MAX, NULL, &other) == NORMOCC_ERROR_SIZE);
    CHECK(normocc_get_info(detector, &(normocc_info){0}) == NORMOCC_ERROR_SIZE);

    /* A program built with a later header works as long as it leaves the later options alone. */
    struct {
        normocc_options options;
        int64_t later;
    } grown = {{.size = sizeof grown, .threshold = 0.25, .max_batch = 3}, 1};
    CHECK(normocc_open(model, &grown.options, &other) == NORMOCC_ERROR_OPTION && SAYS("Upgrade"));
    grown.later = 0;
    CHECK(normocc_open(model, &grown.options, &other) == NORMOCC_OK);
    struct {
        normocc_info info;
        int64_t later;
    } report = {{.size = sizeof report}, 1};
    CHECK(normocc_get_info(other, &report.info) == NORMOCC_OK && report.later == 0);
    CHECK(report.info.size == sizeof report && report.info.threshold == 0.25 && report.info.max_batch == 3);
    normocc_close(other);
}

static void thresholds(void) {
    normocc_frame frame = flat_frame(WIDTH, HEIGHT, 160);
    normocc_result result;
    CHECK(normocc_score(detector, &frame, &result) == NORMOCC_OK && result.threshold == 0.5 &&
          !result.anomalous);
    CHECK(normocc_set_threshold(detector, result.score) == NORMOCC_OK);
    CHECK(normocc_score(detector, &frame, &result) == NORMOCC_OK && !result.anomalous);
    CHECK(normocc_set_threshold(detector, 0.1) == NORMOCC_OK);
    CHECK(normocc_set_threshold(detector, 0) == NORMOCC_ERROR_OPTION);
    CHECK(normocc_set_threshold(detector, NAN) == NORMOCC_ERROR_OPTION);
    CHECK(normocc_score(detector, &frame, &result) == NORMOCC_OK && result.threshold == 0.1 &&
          result.anomalous);
    free_frame(frame);
}

static void batches(void) {
    static normocc_frame frames[NORMOCC_MAX_BATCH];
    static normocc_result results[NORMOCC_MAX_BATCH];
    for (int at = 0; at < NORMOCC_MAX_BATCH; at++)
        frames[at] = flat_frame(20 + at % 5, 20 + at % 3, 128 + at % 127);
    CHECK(normocc_score_batch(detector, frames, 0, results) == NORMOCC_ERROR_SIZE);
    static normocc_result refused[NORMOCC_MAX_BATCH + 1];
    CHECK(normocc_score_batch(detector, frames, SIZE_MAX, refused) == NORMOCC_ERROR_SIZE);
    CHECK(is_refused(refused[0], NORMOCC_ERROR_SIZE));
    CHECK(normocc_score_batch(NULL, NULL, NORMOCC_MAX_BATCH + 1, refused) == NORMOCC_ERROR_SIZE);
    for (int at = 0; at <= NORMOCC_MAX_BATCH; at++)
        CHECK(is_refused(refused[at], NORMOCC_ERROR_SIZE));
    CHECK(normocc_score_batch(detector, frames, SIZE_MAX, results) == NORMOCC_ERROR_SIZE);

    /* One bad frame among good ones, then a whole run of the graph with none that is good. */
    frames[3].stride = 1;
    for (int at = 8; at < 16; at++)
        frames[at].format = 0;
    CHECK(normocc_score_batch(detector, frames, NORMOCC_MAX_BATCH, results) == NORMOCC_ERROR_STRIDE);
    CHECK(SAYS("frames[3]: A stride of 1"));
    for (int at = 0; at < NORMOCC_MAX_BATCH; at++) {
        if (at == 3 || !frames[at].format)
            CHECK(is_refused(results[at], at == 3 ? NORMOCC_ERROR_STRIDE : NORMOCC_ERROR_PIXEL_FORMAT));
        else
            CHECK(scores(results[at], 128 + at % 127) &&
                  fabs(frames[at].map[10 * frames[at].width + 10] - results[at].score) < 1e-5);
        free_frame(frames[at]);
    }
}

static void steady_sizes_allocate_nothing(void) {
    normocc_frame frames[] = {flat_frame(333, 217, 130), flat_frame(WIDTH, HEIGHT, 140),
                              flat_frame(7, 5, 150)};
    normocc_result results[3];
    long at_start = allocation_count;
    CHECK(normocc_score_batch(detector, frames, 3, results) == NORMOCC_OK);
    long warm = allocation_count;
    CHECK(warm > at_start);
    for (int round = 0; round < 50; round++) {
        CHECK(normocc_score(detector, &frames[round % 3], results) == NORMOCC_OK);
        CHECK(normocc_score_batch(detector, frames, 3, results) == NORMOCC_OK);
    }
    CHECK(allocation_count == warm);
    for (int at = 0; at < 3; at++)
        free_frame(frames[at]);
}

static void each_allocation_may_fail(void) {
    normocc_frame frame = flat_frame(333, 217, 200);
    long failures = 0;
    for (normocc_status status = -1; status != NORMOCC_OK;) {
        failing_allocation = allocation_count + ++failures;
        normocc_detector *other;
        normocc_result result;
        status = normocc_open(model, &one_thread, &other);
        if (status == NORMOCC_OK && (status = normocc_score(other, &frame, &result)) != NORMOCC_OK) {
            CHECK(is_refused(result, status));
            CHECK(normocc_score(other, &frame, &result) == NORMOCC_OK && scores(result, 200));
        }
        CHECK(status == NORMOCC_OK ? allocation_count < failing_allocation
                                   : status == NORMOCC_ERROR_OUT_OF_MEMORY);
        normocc_close(other);
    }
    CHECK(failures > 8);
    free_frame(frame);
}

/* Each thread has its own size, level and mistake, so that any mixing of them shows. */
static void *work(void *argument) {
    int number = *(int *)argument, level = 140 + 20 * number;
    normocc_detector *own;
    CHECK(normocc_open(model, &one_thread, &own) == NORMOCC_OK);
    normocc_frame frame = flat_frame(90 + 31 * number, 60 + 17 * number, level), bad = frame;
    bad.stride = number;
    char message[32];
    snprintf(message, sizeof message, "A stride of %d ", number);
    for (int round = 0; round < 100; round++) {
        normocc_result result;
        CHECK(normocc_score(detector, &bad, &result) == NORMOCC_ERROR_STRIDE && SAYS(message));
        CHECK(normocc_set_threshold(detector, 0.1 * (number + 1)) == NORMOCC_OK);
        CHECK(normocc_get_info(detector, &(normocc_info){.size = sizeof(normocc_info)}) == NORMOCC_OK);
        CHECK(normocc_score(round % 4 ? detector : own, &frame, &result) == NORMOCC_OK &&
              scores(result, level));
        CHECK(fabs(frame.map[30 * frame.width + 30] - result.score) < 1e-5);
    }
    free_frame(frame);
    normocc_close(own);
    return NULL;
}

static void threads(void) {
    pthread_t workers[4];
    int numbers[] = {0, 1, 2, 3};
    for (int at = 0; at < 4; at++)
        CHECK(pthread_create(&workers[at], NULL, work, &numbers[at]) == 0);
    for (int at = 0; at < 4; at++)
        pthread_join(workers[at], NULL);
    CHECK(!normocc_last_error()[0]);
}

static void names(void) {
    CHECK(strcmp(normocc_version(), NORMOCC_VERSION) == 0);
    CHECK(strcmp(normocc_status_name(NORMOCC_ERROR_STRIDE), "NORMOCC_ERROR_STRIDE") == 0);
    for (normocc_status status = -1; status <= NORMOCC_ERROR_OUT_OF_MEMORY + 1; status++)
        CHECK(!strstr(normocc_status_name(status), "UNKNOWN") ==
              (status >= 0 && status <= NORMOCC_ERROR_OUT_OF_MEMORY));
}

int main(int argc, char **argv) {
#define CASE(function)                                                                                       \
    {                                                                                                        \
        #function, function                                                                                  \
    }
    const struct {
        const char *name;
        void (*run)(void);
    } cases[] = {CASE(null_pointers),
                 CASE(bad_frames),
                 CASE(options_and_sizes),
                 CASE(thresholds),
                 CASE(batches),
                 CASE(steady_sizes_allocate_nothing),
                 CASE(each_allocation_may_fail),
                 CASE(threads),
                 CASE(names)};
    CHECK(argc == 3);
    model = argv[1];
    for (size_t at = 0; at < sizeof cases / sizeof *cases; at++)
        if (strcmp(cases[at].name, argv[2]) == 0) {
            CHECK(normocc_open(model, &one_thread, &detector) == NORMOCC_OK);
            cases[at].run();
            normocc_close(detector);
            detector = NULL; /* So that the leak check cannot reach it from here. */
            return 0;
        }
    return 2;
}
