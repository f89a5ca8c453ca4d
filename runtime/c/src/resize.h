/* The one resize. runtime/_imaging/resize.py defines it, and this gives the same bytes.
 *
 * Rows stream through the whole chain of steps, so no frame is ever copied and the work stays in cache. */
#pragma once

#include "buffer.h"
#include "rows.h"
#include "size.h"

/* Each halving may follow a step that makes a side even, and a side has under 2^28 pixels. */
enum { MAX_STEPS = 2 * 28 + 2 };

typedef struct {
    const uint8_t *pixels;
    ptrdiff_t stride;
    Size size;
    size_t channels;
    int bits; /* In use in a sample. Past 8, a sample is a uint16. */
    void (*read)(void *reader, int32_t y, uint8_t *out); /* If set, it supplies the rows, in 8 bits. */
    void *reader;
} Source;

typedef struct {
    Size size;
    bool halves;      /* Both sides exactly, which needs neither gathers nor blends. */
    uint8_t *rows[2]; /* Row y is written to rows[y % 2], so a pair of rows can be held. */
    Gather *gathers;
    size_t gather_count;
    uint16_t *blends[2]; /* Rows of the step before after blend_across, placed in the same way... */
    int32_t blended[2];  /* ...and which rows these are. */
} Step;

/* Starts zeroed. It keeps its plan while the sizes stay the same, and its memory always. */
typedef struct {
    Source source;
    const Loops *loops;
    Step steps[1 + MAX_STEPS]; /* The first is the source itself, in 8 bits. */
    size_t last;
    uint16_t bits_seen; /* Of the 16-bit samples read so far, ORed. */
    Buffer memory;
} Resizer;

normocc_status start_resize(Resizer *resizer, Source source, Size target);

/* Row `y` of the result, with the source's channels. It lasts until the next call. */
const uint8_t *resized_row(Resizer *resizer, int32_t y);

void free_resizer(Resizer *resizer);
