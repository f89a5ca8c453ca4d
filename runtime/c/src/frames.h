/* From a camera's buffer, in any pixel format, to the graph's input. */
#pragma once

#include "resize.h"
#include "unpack.h"

/* Starts zeroed, and keeps its memory between frames. */
typedef struct {
    Resizer resizer;
    Unpacker unpacker;
} Preparer;

static inline Size frame_size(const normocc_frame *frame) {
    return (Size){frame->width, frame->height};
}

/* Whether its description makes sense. No pixel is read. */
normocc_status check_frame(const normocc_frame *frame, Format format, Levels levels);

/* Check a frame, then write it as RGB of `size`. No pixel of a frame that fails the check is read. */
normocc_status prepare_frame(Preparer *preparer, const normocc_frame *frame, Levels levels, Size size,
                             uint8_t *rgb);
void free_preparer(Preparer *preparer);

/* Whether RGB shows something and has no colour at all, judged on every eighth row. */
bool is_grey(const uint8_t *rgb, Size size);

/* Whether a pixel's channels lie over one level apart, on average. */
bool has_colour(const uint8_t *rgb, Size size);

/* Whether a frame's shape suggests another camera, crop or orientation than `usual`. */
bool far_from(Size size, Size usual);
