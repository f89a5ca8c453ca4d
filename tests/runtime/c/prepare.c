/* prepare MODEL.onnx FRAMES INPUTS: writes what normocc_prepare makes of each frame, for a CPU that Python
 * cannot load the library on. A frame is four int32_t, its width, height, stride and format, and then its
 * rows. */
#include <normocc.h>
#include <stdio.h>
#include <stdlib.h>

int main(int count, char **arguments) {
    normocc_detector *detector;
    normocc_info info = {.size = sizeof info};
    if (count != 4 || normocc_open(arguments[1], NULL, &detector) || normocc_get_info(detector, &info))
        return fputs(normocc_last_error(), stderr), 1;
    FILE *in = fopen(arguments[2], "rb"), *out = fopen(arguments[3], "wb");
    size_t length = 3 * (size_t)info.input_width * info.input_height;
    uint8_t *rgb = malloc(length);
    for (int32_t head[4]; fread(head, sizeof head, 1, in);) {
        void *pixels = malloc((size_t)head[1] * head[2]);
        normocc_frame frame = {pixels, head[2], head[0], head[1], head[3], NULL, 0};
        if (!fread(pixels, (size_t)head[1] * head[2], 1, in) ||
            normocc_prepare(detector, &frame, rgb, length))
            return fputs(normocc_last_error(), stderr), 1;
        fwrite(rgb, length, 1, out);
        free(pixels);
    }
    return fclose(out);
}
