/* Stands in for libFuzzer in the test suite: gives a target seeded variations of each file named. */
#include <stdio.h>
#include <string.h>

#include "target.h"

int main(int argc, char **argv) {
    static uint8_t seed[1 << 16];
    for (int index = 1; index < argc; index++) {
        FILE *file = fopen(argv[index], "rb");
        EXPECT(file);
        size_t length = fread(seed, 1, sizeof seed, file);
        fclose(file);
        for (int round = 0; round < 500; round++) {
            size_t size = round % 4 == 3 ? 1 + (size_t)rand() % length : length;
            uint8_t *data = memcpy(malloc(size), seed, size);
            for (int change = 0; change < round % 5; change++)
                data[(size_t)rand() % size] = (uint8_t)rand();
            LLVMFuzzerTestOneInput(data, size);
            free(data);
        }
    }
    return argc < 2;
}
