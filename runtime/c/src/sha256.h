/* SHA-256, as FIPS 180-4 defines it. Python names and seals its cache entries with it. */
#pragma once

#include "metadata.h"

enum { SHA256_BYTES = 32, SHA256_TEXT = 2 * SHA256_BYTES + 1 };

void sha256(Span bytes, uint8_t digest[SHA256_BYTES]);

/* In lower-case hex. */
void sha256_text(Span bytes, char text[SHA256_TEXT]);
