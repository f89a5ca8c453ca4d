/* normocc-score's PGM and PPM reader, and the UTF-8 decoder behind its JSON. The first byte is the depth. */
#define _POSIX_C_SOURCE 200809L
#include "pnm.h"

#include <string.h>

#include "json.h"
#include "target.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (size < 2)
        return 0;
    Picture picture;
    FILE *file = fmemopen((void *)(data + 1), size - 1, "rb");
    if (!read_pnm(file, data[0] % 17, &picture))
        EXPECT(picture.pixels && (size_t)(picture.width * picture.height * picture.channels) < size);
    fclose(file);
    free(picture.pixels);

    char *text = strndup((const char *)data, size);
    print_json_text(text);
    free(text);
    return 0;
}
