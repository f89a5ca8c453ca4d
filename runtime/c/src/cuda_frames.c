#include "cuda_frames.h"

#include "config.h"
#include "frames.h"

enum { BLOCK_WIDTH = 32, BLOCK_HEIGHT = 8, NO_TIMING = 2, DEVICE_POINTER = 3, INVALID_VALUE = 1 };

static normocc_status check_readable(const Cuda *cuda, GpuAddress address) {
    GpuAddress reached_at = 0;
    int result = cuda->pointer_attribute(&reached_at, DEVICE_POINTER, address);
    if (result == INVALID_VALUE || (!result && reached_at != address))
        return fail(NORMOCC_ERROR_STRIDE,
                    "The frame does not lie in memory that this detector's GPU can read. "
                    "Check its pointer, its stride and its device.");
    return cuda_checked(cuda, result, "finding a frame");
}

normocc_status describe_gpu_frame(const Cuda *cuda, const Card *card, const normocc_frame *frame,
                                  GpuFrame *described) {
    Format format = describe_format(frame->format);
    Size size = card->input_size;
    TRY(check_frame(frame, format, card->levels));
    if (format.layout >= BAYER || format.bits != 8)
        return fail(NORMOCC_ERROR_PIXEL_FORMAT, "On the GPU, only MONO8, RGB, BGR, RGBA and BGRA are read. "
                                                "Convert the frame, or copy it to the host.");
    if (!same_size(frame_size(frame), size))
        return fail(
            NORMOCC_ERROR_SIZE,
            "The frame on the GPU is %dx%d, and the graph takes %dx%d. Export the model with --frame %dx%d.",
            frame->width, frame->height, size.width, size.height, frame->width, frame->height);
    GpuAddress top = (uintptr_t)frame->pixels,
               bottom = top + (GpuAddress)frame->stride * (GpuAddress)(size.height - 1);
    GpuAddress first = frame->stride < 0 ? bottom : top, last = frame->stride < 0 ? top : bottom;
    /* A kernel that touched other memory would end every use of CUDA in the process. */
    TRY(enter_gpu(cuda));
    normocc_status status = check_readable(cuda, first);
    THEN(status, check_readable(cuda, last + (size_t)size.width * format.channels - 1));
    leave_gpu(cuda);
    TRY(status);
    bool is_bgr = format.layout == PLAIN_BGR;
    *described = (GpuFrame){top + (is_bgr ? 2 : 0), frame->stride, (int64_t)format.channels,
                            is_bgr ? -1 : format.layout == PLAIN_RGB};
    return NORMOCC_OK;
}

static int prepare(FrameCopier *copier, const Cuda *cuda) {
    static const char text[] = {TO_RGB_PTX 0};
    int result = copier->module ? 0 : cuda->load_module(&copier->module, text);
    THEN(result, copier->kernel ? 0 : cuda->find_kernel(&copier->kernel, copier->module, "to_rgb"));
    return THEN(result, copier->event ? 0 : cuda->new_event(&copier->event, NO_TIMING));
}

normocc_status copy_gpu_frames(FrameCopier *copier, const Cuda *cuda, const GpuFrame *frames, size_t count,
                               Size size, GpuAddress target, void *stream, void *theirs) {
    int result = prepare(copier, cuda);
    THEN(result, cuda->record_event(copier->event, theirs));
    THEN(result, cuda->wait_for_event(stream, copier->event, 0));
    int64_t width = size.width, height = size.height;
    unsigned columns = (unsigned)(width + BLOCK_WIDTH - 1) / BLOCK_WIDTH;
    unsigned rows = (unsigned)(height + BLOCK_HEIGHT - 1) / BLOCK_HEIGHT;
    for (size_t index = 0; index < count; index++, target += 3 * area(size)) {
        GpuFrame frame = frames[index];
        void *parameters[] = {&target,       &frame.red, &frame.down, &frame.across,
                              &frame.deeper, &width,     &height};
        THEN(result, cuda->launch_kernel(copier->kernel, columns, rows, 1, BLOCK_WIDTH, BLOCK_HEIGHT, 1, 0,
                                         stream, parameters, NULL));
    }
    return cuda_checked(cuda, result, "reading a frame");
}

void free_copier(FrameCopier *copier, const Cuda *cuda) {
    if (copier->event)
        cuda->free_event(copier->event);
    if (copier->module)
        cuda->free_module(copier->module);
}
