/* One file of the cache that Python's backends keep, as runtime/_backends/cache.py names and seals it. */
#pragma once

#include "buffer.h"
#include "metadata.h"
#include "platform.h"

#define CACHE_IS_READ_ONLY                                                                                   \
    "The engine cache cannot be written, so the next start will build again. "                               \
    "Set cache_dir or NORMOCC_CACHE to a writable folder."

/* Write PATH_BYTES of the cache's folder: `chosen`, or the default for NULL or "". False if there is none. */
bool find_cache(char *folder, const char *chosen);

/* Make the folders that lead to `path`, as far as that works. */
void make_parents(const char *path);

/* Write PATH_BYTES of a name beside `path` that no other thread or process has. */
bool name_draft(char *draft, const char *path);

/* Write PATH_BYTES of an entry's path, or "" if there is no place for it. `key` has a part on each line. */
void name_cache_file(char *path, const char *chosen, const char *kind, const char *key);

/* The stored bytes, in `memory`. They are empty if the entry is absent, or is damaged, which is a warning. */
Span read_cache_file(const char *path, Buffer *memory, char *warnings);

/* It appears by rename, so that processes can share the cache with no lock. */
bool write_cache_file(const char *path, Span content);
