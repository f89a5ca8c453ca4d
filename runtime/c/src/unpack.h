/* From a row in a camera's own layout to plain 8-bit pixels.
 * runtime/_imaging/camera.py and levels.py define the result, and this gives the same bytes. */
#pragma once

#include "buffer.h"
#include "formats.h"
#include "size.h"

/* The 16-bit counts that become black and white. Both are 0 in a model that has none. */
typedef struct {
    int32_t black, white;
} Levels;

typedef struct {
    const normocc_frame *frame;
    Format format;
    Levels levels;
    uint16_t bits_seen; /* Of the samples read so far, ORed. */
    uint16_t
        *samples[3]; /* Row y of a mosaic is kept in samples[y % 3], with a mirrored sample at each end... */
    int32_t held[3]; /* ...and which rows these are. */
    uint16_t *colours;
    Buffer memory;
} Unpacker;

/* Whether the resize cannot read such rows by itself. */
bool needs_unpacking(Format format, Levels levels);

/* 1 for grey, or 3 for RGB. */
size_t unpacked_channels(Format format, Levels levels);

normocc_status start_unpacking(Unpacker *unpacker, const normocc_frame *frame, Format format, Levels levels);

/* Write row `y`. `unpacker` is an Unpacker. */
void unpack_row(void *unpacker, int32_t y, uint8_t *out);
