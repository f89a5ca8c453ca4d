#include "reference.h"

#include <math.h>

#include "frames.h"

#define BF16_TOLERANCE 0.03 /* As in runtime/_backends/openvino.py. */

/* Rounding noise adds to a distance's square, so squares are compared. */
static double squares_apart(double got, double expected) {
    return fabs(got * fabs(got) - expected * fabs(expected));
}

/* The largest such difference in the score or at the centres of a 4x4 grid on the map; NaN if any is. */
static double worst_difference(const Reference *reference, float score, const float *map, Size size) {
    const double *expected = reference->outputs;
    double worst = squares_apart(score, *expected++);
    for (size_t row = 0; row < MAP_SAMPLES; row++)
        for (size_t column = 0; column < MAP_SAMPLES; column++) {
            size_t y = (2 * row + 1) * (size_t)size.height / (2 * MAP_SAMPLES);
            size_t x = (2 * column + 1) * (size_t)size.width / (2 * MAP_SAMPLES);
            double difference = squares_apart(map[y * (size_t)size.width + x], *expected++);
            if (difference > worst || isnan(difference))
                worst = difference;
        }
    return worst;
}

static normocc_status check_each(Session *session, const Card *card, Preparer *preparer, uint8_t *image,
                                 float *map) {
    double tolerance =
        fmax(card->tolerance, session->provider == NORMOCC_PROVIDER_OPENVINO_BF16 ? BF16_TOLERANCE : 0);
    for (int index = 0; index < card->reference_count; index++) {
        const Reference *reference = &card->references[index];
        Size size = reference->size;
        normocc_frame frame = {reference->pixels, 3 * size.width, size.width, size.height,
                               NORMOCC_RGB,       NULL,           0};
        float score;
        TRY(prepare_frame(preparer, &frame, (Levels){0}, card->input_size, image));
        TRY(run_session(session, image, 1, &score, map, NULL));
        double level = fmax(reference->outputs[0], card->threshold);
        double error = worst_difference(reference, score, map, card->map_size) / (2 * level * level);
        if (!(error <= tolerance)) /* Written so that NaN fails. */
            return fail(
                NORMOCC_ERROR_REFERENCE,
                "on %s, the outputs differ from the references stored at export by %.2f%% (limit %.2f%%). "
                "%s another provider, or export again in FP32.",
                provider_name(session->provider), 100 * error, 100 * tolerance,
                session->ort.provider == NORMOCC_PROVIDER_TENSORRT ? "Set NVIDIA_TF32_OVERRIDE=0, use"
                                                                   : "Use");
    }
    return NORMOCC_OK;
}

normocc_status check_references(Session *session, const Card *card) {
    Preparer preparer = {0};
    uint8_t *image = malloc(3 * area(card->input_size));
    float *map = malloc(sizeof *map * area(card->map_size));
    normocc_status status = image && map ? check_each(session, card, &preparer, image, map) : out_of_memory();
    free(map);
    free(image);
    free_preparer(&preparer);
    return status;
}
