#include "sha256.h"

#include <stdio.h>
#include <string.h>

enum { BLOCK = 64, ROUNDS = 64, WORDS = 8 };

/* The first 32 bits after the point of the square roots, and of the cube roots, of the first primes. */
static const uint32_t start[WORDS] = {0x6A09E667, 0xBB67AE85, 0x3C6EF372, 0xA54FF53A,
                                      0x510E527F, 0x9B05688C, 0x1F83D9AB, 0x5BE0CD19};
static const uint32_t constants[ROUNDS] = {
    0x428A2F98, 0x71374491, 0xB5C0FBCF, 0xE9B5DBA5, 0x3956C25B, 0x59F111F1, 0x923F82A4, 0xAB1C5ED5,
    0xD807AA98, 0x12835B01, 0x243185BE, 0x550C7DC3, 0x72BE5D74, 0x80DEB1FE, 0x9BDC06A7, 0xC19BF174,
    0xE49B69C1, 0xEFBE4786, 0x0FC19DC6, 0x240CA1CC, 0x2DE92C6F, 0x4A7484AA, 0x5CB0A9DC, 0x76F988DA,
    0x983E5152, 0xA831C66D, 0xB00327C8, 0xBF597FC7, 0xC6E00BF3, 0xD5A79147, 0x06CA6351, 0x14292967,
    0x27B70A85, 0x2E1B2138, 0x4D2C6DFC, 0x53380D13, 0x650A7354, 0x766A0ABB, 0x81C2C92E, 0x92722C85,
    0xA2BFE8A1, 0xA81A664B, 0xC24B8B70, 0xC76C51A3, 0xD192E819, 0xD6990624, 0xF40E3585, 0x106AA070,
    0x19A4C116, 0x1E376C08, 0x2748774C, 0x34B0BCB5, 0x391C0CB3, 0x4ED8AA4A, 0x5B9CCA4F, 0x682E6FF3,
    0x748F82EE, 0x78A5636F, 0x84C87814, 0x8CC70208, 0x90BEFFFA, 0xA4506CEB, 0xBEF9A3F7, 0xC67178F2};

static uint32_t turned(uint32_t word, int bits) {
    return word >> bits | word << (32 - bits);
}

static void add_block(uint32_t state[WORDS], const uint8_t *block) {
    uint32_t schedule[ROUNDS];
    for (int at = 0; at < 16; at++, block += 4)
        schedule[at] =
            (uint32_t)block[0] << 24 | (uint32_t)block[1] << 16 | (uint32_t)block[2] << 8 | block[3];
    for (int at = 16; at < ROUNDS; at++) {
        uint32_t early = schedule[at - 15], late = schedule[at - 2];
        schedule[at] = schedule[at - 16] + (turned(early, 7) ^ turned(early, 18) ^ early >> 3) +
                       schedule[at - 7] + (turned(late, 17) ^ turned(late, 19) ^ late >> 10);
    }
    uint32_t a = state[0], b = state[1], c = state[2], d = state[3];
    uint32_t e = state[4], f = state[5], g = state[6], h = state[7];
    for (int at = 0; at < ROUNDS; at++) {
        uint32_t first = h + (turned(e, 6) ^ turned(e, 11) ^ turned(e, 25)) + ((e & f) ^ (~e & g)) +
                         constants[at] + schedule[at];
        uint32_t second = (turned(a, 2) ^ turned(a, 13) ^ turned(a, 22)) + ((a & b) ^ (a & c) ^ (b & c));
        h = g, g = f, f = e, e = d + first;
        d = c, c = b, b = a, a = first + second;
    }
    const uint32_t mixed[WORDS] = {a, b, c, d, e, f, g, h};
    for (int at = 0; at < WORDS; at++)
        state[at] += mixed[at];
}

void sha256(Span bytes, uint8_t digest[SHA256_BYTES]) {
    uint32_t state[WORDS];
    memcpy(state, start, sizeof state);
    size_t rest = bytes.length % BLOCK, whole = bytes.length - rest;
    for (size_t at = 0; at < whole; at += BLOCK)
        add_block(state, (const uint8_t *)bytes.data + at);
    /* The last bytes, a one bit, zeros, and the length in bits. */
    uint8_t end[2 * BLOCK] = {0};
    size_t length = rest + 1 + sizeof(uint64_t) <= BLOCK ? BLOCK : 2 * BLOCK;
    memcpy(end, bytes.data + whole, rest);
    end[rest] = 0x80;
    for (size_t at = 0; at < sizeof(uint64_t); at++)
        end[length - 1 - at] = (uint8_t)((uint64_t)bytes.length * 8 >> 8 * at);
    for (size_t at = 0; at < length; at += BLOCK)
        add_block(state, end + at);
    for (int at = 0; at < SHA256_BYTES; at++)
        digest[at] = (uint8_t)(state[at / 4] >> (24 - 8 * (at % 4)));
}

void sha256_text(Span bytes, char text[SHA256_TEXT]) {
    uint8_t digest[SHA256_BYTES];
    sha256(bytes, digest);
    for (int at = 0; at < SHA256_BYTES; at++)
        snprintf(text + 2 * at, 3, "%02x", digest[at]);
}
