/* Filling an engine's input from frames that are on the GPU, as runtime/_backends/cuda_frames.py does. */
#pragma once

#include "card.h"
#include "cuda_driver.h"

/* As runtime/_backends/to_rgb.ptx takes it. */
typedef struct {
    GpuAddress red;
    int64_t down, across, deeper;
} GpuFrame;

/* Starts zeroed, and holds nothing until its first copy. */
typedef struct {
    void *module, *kernel, *event;
} FrameCopier;

/* Check a frame whose pixels are on the GPU. None of them is read. */
normocc_status describe_gpu_frame(const Cuda *cuda, const Card *card, const normocc_frame *frame,
                                  GpuFrame *described);

/* Queue on `stream` the frames' copies to uint8 [count,H,W,3] at `target`, after the work that is on
 * `theirs`. This and the next need the context current. */
normocc_status copy_gpu_frames(FrameCopier *copier, const Cuda *cuda, const GpuFrame *frames, size_t count,
                               Size size, GpuAddress target, void *stream, void *theirs);
void free_copier(FrameCopier *copier, const Cuda *cuda);
