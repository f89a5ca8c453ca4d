/* The model card. runtime/card.py writes it, and the limits here are the same. */
#pragma once

#include "metadata.h"
#include "size.h"
#include "unpack.h"

enum { FORMAT_VERSION = 3, MAP_SAMPLES = 4, MAX_REFERENCES = 16 };
enum { MAX_KINDS = 64, KIND_BYTES = 256, KIND_CELLS = 16 };

/* A frame and what the graph must give for it. */
typedef struct {
    Size size;
    uint8_t *pixels;                               /* RGB rows. */
    double outputs[1 + MAP_SAMPLES * MAP_SAMPLES]; /* The score, then the map's samples row by row. */
} Reference;

typedef struct {
    int32_t format_version, bit_depth, max_batch, reference_count;
    Size input_size, frame_size, map_size;
    double threshold, tolerance;
    char precision[32];
    bool is_flattened; /* Its guards are those of format 2, which score just over its threshold. */
    Levels levels;
    Reference references[MAX_REFERENCES];
    int32_t kind_count;
    char kinds[MAX_KINDS][KIND_BYTES];
} Card;

/* The floats of one frame in the output `kind_map`. */
static inline size_t kind_values(const Card *card) {
    return (size_t)card->kind_count * KIND_CELLS * KIND_CELLS;
}

/* Read the card from a whole ONNX file. Free it afterwards, even if this fails. */
normocc_status read_card(Span model, Card *card);
void free_card(Card *card);
