/* Finding a shared library that is loaded at run time. docs/c-api.md gives the order. */
#pragma once

#include "platform.h"

typedef struct {
    const char *variable;   /* The environment variable that may name a place. */
    const char *names[2];   /* For the system's loader. The second may be NULL. */
    const char *prefix;     /* How its file's name starts. A wheel's has the release after that. */
    const char *in_wheel;   /* Its folder under site-packages. */
    const char *in_release; /* Its folder in an unpacked release. */
    const char *configured; /* The place that CMake stored, or "". */
    /* Load this file, or say why not in PATH_BYTES. */
    bool (*load)(const char *path, void *context, char *why);
} Library;

/* A function of a library, and where a table keeps its address. */
typedef struct {
    const char *name;
    size_t offset;
} Call;

/* Fill in `table` from this library, or say why not in PATH_BYTES. */
bool load_calls(const char *library, const Call *calls, size_t count, void *table, char *why);

/* Whether the caller or the environment names a place, so that no other is tried. */
bool is_named(const Library *library, const char *chosen);

/* Load the first copy that works, or say why not in PATH_BYTES. `chosen` is as in normocc_options. */
bool search(const Library *library, const char *chosen, void *context, char *why);
