/* Linked into the test build of the library, to count its own allocations and to make one fail. */
#include <stddef.h>

#include "normocc.h"

NORMOCC_API _Atomic long allocation_count, failing_allocation;

void *__real_malloc(size_t bytes);
void *__real_calloc(size_t count, size_t bytes);
void *__real_realloc(void *old, size_t bytes);

void *__wrap_malloc(size_t bytes) {
    return ++allocation_count == failing_allocation ? NULL : __real_malloc(bytes);
}

void *__wrap_calloc(size_t count, size_t bytes) {
    return ++allocation_count == failing_allocation ? NULL : __real_calloc(count, bytes);
}

void *__wrap_realloc(void *old, size_t bytes) {
    return ++allocation_count == failing_allocation ? NULL : __real_realloc(old, bytes);
}
