/* The resize at any sizes, format, stride and alignment, in buffers with no spare byte.
 * A flat frame must stay flat, and so must its map. */
#include "frames.h"

#include <string.h>

#include "map.h"
#include "target.h"

static int32_t side(const uint8_t *bytes) {
    return 1 + (bytes[0] << bytes[1] % 8 >> 5) + bytes[1] / 128;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static const size_t pixel_bytes[] = {0, 1, 2, 2, 2, 2, 3, 3, 4, 4};
    static Resizer resizer; /* Kept between inputs, as a detector keeps it between frames. */
    static Buffer scratch;
    if (size < 10)
        return 0;
    Size source = {side(data), side(data + 2)}, target = {side(data + 4) / 4 + 1, side(data + 6) / 4 + 1};
    normocc_pixel_format format = 1 + data[8] % 9;
    size_t row = (size_t)source.width * pixel_bytes[format], stride = row + data[9] % 4,
           skip = data[9] / 4 % 2;
    size_t last_row = stride * (size_t)(source.height - 1), length = skip + last_row + row;
    uint8_t *pixels = memset(malloc(length), 255, length), *rgb = malloc(3 * area(target));
    bool upside_down = data[9] & 8;
    normocc_frame frame = {.pixels = pixels + skip + (upside_down ? last_row : 0),
                           .stride = (ptrdiff_t)stride * (upside_down ? -1 : 1),
                           .width = source.width,
                           .height = source.height,
                           .format = format};
    normocc_status status = prepare_frame(&resizer, &frame, target, rgb);
    bool too_bright = format >= NORMOCC_MONO10 && format <= NORMOCC_MONO14;
    EXPECT(status == (too_bright ? NORMOCC_ERROR_PIXEL_FORMAT : NORMOCC_OK));
    EXPECT(too_bright || (rgb[0] == 255 && memcmp(rgb, rgb + 1, 3 * area(target) - 1) == 0));

    float *small = calloc(area(target), sizeof(float)), *large = malloc(area(source) * sizeof(float));
    EXPECT(resize_map(&scratch, small, target, large, source) == NORMOCC_OK);
    EXPECT(large[0] == 0 && memcmp(large, large + 1, (area(source) - 1) * sizeof(float)) == 0);
    free(large);
    free(small);
    free(rgb);
    free(pixels);
    return 0;
}
