/* The public calls that take frames. */
#include <math.h>

#include "detector.h"
#include "map.h"
#include "regions.h"

enum { LONGEST_ARRAY = 1 << 24, LARGEST_REGION = 4096 }; /* More is a negative number or a stray value. */

/* One call of normocc_score_batch. */
typedef struct {
    normocc_detector *detector;
    const normocc_frame *frames;
    normocc_result *results;
    Regions *regions;    /* NULL, or those of its one frame. */
    size_t first_failed; /* The number of frames while none has. */
    char message[MESSAGE_BYTES];
} Batch;

static void record(Batch *batch, size_t index, normocc_status status) {
    batch->results[index].status = status;
    if (status != NORMOCC_OK && index < batch->first_failed) {
        batch->first_failed = index;
        strcpy(batch->message, normocc_last_error());
    }
}

/* Turn the graph's outputs into a result. `map` is NULL if it stayed on the device. */
static normocc_status conclude(normocc_detector *detector, const normocc_frame *frame, float score,
                               const float *map, normocc_result *result) {
    const Card *card = &detector->card;
    Size size = frame_size(frame);
    /* A maximum can drop NaN, so a finite score does not vouch for the map. */
    if (!isfinite(score) || (map && !all_finite(map, area(card->map_size))))
        return fail(NORMOCC_ERROR_NOT_FINITE,
                    "%s gave NaN or infinity, so the part is not scored. Export the model in FP32, or use "
                    "another provider.",
                    provider_name(detector->session.provider));
    if (frame->map)
        TRY(resize_map(&detector->map_scratch, map, card->map_size, frame->map, size));
    result->score = score;
    result->anomalous = result->score > result->threshold;
    result->unusual_shape = far_from(size, card->frame_size) && !same_size(size, card->input_size);
    return NORMOCC_OK;
}

/* Add the regions of a frame that has been rejected, from the graph's outputs. */
static normocc_status add_regions(normocc_detector *detector, const normocc_frame *frame,
                                  const normocc_result *result, Regions *regions) {
    Size size = frame_size(frame);
    float *map = frame->map;
    if (!map) {
        TRY(reserve(&detector->full_map, (uint64_t)area(size) * sizeof *map));
        map = detector->full_map.data;
        TRY(resize_map(&detector->map_scratch, detector->maps.data, detector->card.map_size, map, size));
    }
    TRY(reserve(&detector->regions, regions->room * sizeof *regions->worst));
    regions->worst = detector->regions.data;
    return find_regions(regions, &detector->region_scratch, result, map, size, &detector->card,
                        detector->kinds.data);
}

/* Score frames `start` to `end` in one run of the graph, leaving out those that are bad. */
static void score_chunk(Batch *batch, size_t start, size_t end) {
    normocc_detector *detector = batch->detector;
    Size size = detector->card.input_size;
    size_t pixels = area(size), cells = area(detector->card.map_size), ready = 0;
    /* On the CPU the map costs no copy, so it is always checked. */
    bool with_maps = batch->regions || !is_gpu(detector->session.provider);

    normocc_status status = reserve(&detector->images, (uint64_t)(end - start) * pixels * 3);
    uint8_t *images = detector->images.data;
    for (size_t index = start; index < end; index++) {
        const normocc_frame *frame = &batch->frames[index];
        uint8_t *rgb = status ? NULL : images + ready * pixels * 3;
        record(batch, index,
               status ? status : prepare_frame(&detector->preparer, frame, detector->card.levels, size, rgb));
        if (batch->results[index].status == NORMOCC_OK) {
            batch->results[index].reserved = detector->is_colour && is_grey(rgb, size);
            ready++;
            with_maps |= frame->map != NULL;
        }
    }
    if (!ready)
        return;

    status = with_maps ? reserve(&detector->maps, (uint64_t)ready * cells * sizeof(float)) : NORMOCC_OK;
    float *maps = with_maps ? detector->maps.data : NULL;
    size_t kinds = batch->regions ? kind_values(&detector->card) : 0;
    if (status == NORMOCC_OK)
        status = reserve(&detector->kinds, kinds * sizeof(float));
    if (status == NORMOCC_OK)
        status = run_session(&detector->session, images, ready, detector->scores, maps,
                             kinds ? detector->kinds.data : NULL);

    for (size_t index = start, slot = 0; index < end; index++) {
        normocc_result *result = &batch->results[index];
        if (result->status != NORMOCC_OK)
            continue;
        const float *map = maps ? maps + slot * cells : NULL;
        record(batch, index,
               status ? status
                      : conclude(detector, &batch->frames[index], detector->scores[slot], map, result));
        slot++;
    }
}

static void reject_all(normocc_result *results, size_t count, normocc_status status) {
    for (size_t index = 0; index < count; index++)
        results[index] = (normocc_result){.score = NAN, .threshold = NAN, .anomalous = 1, .status = status};
}

normocc_status normocc_score_batch(normocc_detector *detector, const normocc_frame *frames, size_t count,
                                   normocc_result *results) {
    REQUIRE(results);
    bool fits = count >= 1 && count <= NORMOCC_MAX_BATCH;
    /* Every frame is a reject until it has been scored. */
    reject_all(results, count > LONGEST_ARRAY ? 1 : count,
               fits ? NORMOCC_ERROR_NULL_POINTER : NORMOCC_ERROR_SIZE);
    if (!fits)
        return fail(NORMOCC_ERROR_SIZE, "A batch of %zu is outside the limits. Give 1 to %d frames.", count,
                    NORMOCC_MAX_BATCH);
    REQUIRE(detector);
    REQUIRE(frames);
    reject_all(results, count, NORMOCC_ERROR_RUNTIME);
    TRY(take_turn(detector));

    Batch batch = {detector, frames, results, NULL, count, ""};
    size_t most = (size_t)detector->max_batch;
    for (size_t index = 0; index < count; index++)
        results[index].threshold = detector->threshold;
    for (size_t start = 0; start < count; start += most)
        score_chunk(&batch, start, start + most < count ? start + most : count);
    unlock(&detector->turn);

    if (batch.first_failed == count)
        return NORMOCC_OK;
    normocc_status status = results[batch.first_failed].status;
    return count == 1 ? status : fail(status, "frames[%zu]: %s", batch.first_failed, batch.message);
}

normocc_status normocc_score(normocc_detector *detector, const normocc_frame *frame, normocc_result *result) {
    return normocc_score_batch(detector, frame, 1, result);
}

static normocc_status check_room(const normocc_region *regions, size_t region_size, size_t room) {
    if (region_size < offsetof(normocc_region, kind) + sizeof(char *) || region_size > LARGEST_REGION)
        return fail(NORMOCC_ERROR_SIZE, "region_size is %zu. Give sizeof(normocc_region).", region_size);
    if (room > NORMOCC_MAX_REGIONS)
        return fail(NORMOCC_ERROR_SIZE, "`room` is %zu. Give 0 to %d.", room, NORMOCC_MAX_REGIONS);
    return room && !regions ? null_argument("regions") : NORMOCC_OK;
}

normocc_status normocc_score_regions(normocc_detector *detector, const normocc_frame *frame,
                                     normocc_result *result, normocc_region *regions, size_t region_size,
                                     size_t room, size_t *count) {
    REQUIRE(result);
    reject_all(result, 1, NORMOCC_ERROR_NULL_POINTER);
    REQUIRE(count);
    *count = 0;
    REQUIRE(detector);
    REQUIRE(frame);
    TRY(result->status = check_room(regions, region_size, room));
    result->status = NORMOCC_ERROR_RUNTIME;
    TRY(take_turn(detector));

    Regions found = {.room = room};
    Batch batch = {detector, frame, result, &found, 1, ""};
    result->threshold = detector->threshold;
    score_chunk(&batch, 0, 1);
    if (result->status == NORMOCC_OK && result->anomalous)
        result->status = add_regions(detector, frame, result, &found);
    for (size_t index = 0; index < found.count && index < room; index++) {
        char *out = memset((char *)regions + index * region_size, 0, region_size);
        memcpy(out, &found.worst[index], region_size < sizeof *regions ? region_size : sizeof *regions);
    }
    unlock(&detector->turn);
    *count = found.count;
    result->score = result->status == NORMOCC_OK ? result->score : NAN;
    return result->status;
}

const char *normocc_result_warning(const normocc_result *result) {
    if (result && result->reserved)
        return "is grey, and the model was trained on colour, so scores may mislead. If it is a camera's raw "
               "mosaic, name its pixel format, such as BayerRG8.";
    if (result && result->unusual_shape)
        return "its shape is far from the training frames', so scores may mislead. Check the camera, crop "
               "and "
               "orientation.";
    return NULL;
}

normocc_status normocc_prepare(normocc_detector *detector, const normocc_frame *frame, uint8_t *rgb,
                               size_t length) {
    REQUIRE(detector);
    REQUIRE(frame);
    REQUIRE(rgb);
    Size size = detector->card.input_size;
    if (length < 3 * area(size))
        return fail(NORMOCC_ERROR_SIZE, "`rgb` has room for %zu bytes. The graph's %dx%d input needs %zu.",
                    length, size.width, size.height, 3 * area(size));
    TRY(take_turn(detector));
    normocc_status status = prepare_frame(&detector->preparer, frame, detector->card.levels, size, rgb);
    unlock(&detector->turn);
    return status;
}
