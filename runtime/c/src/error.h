/* The message behind normocc_last_error. */
#pragma once

#include "normocc.h"

enum { MESSAGE_BYTES = 2048 };

#if defined(__GNUC__) && !defined(_WIN32)
#define LIKE_PRINTF(at) __attribute__((format(__printf__, at, at + 1)))
#else
#define LIKE_PRINTF(at)
#endif

/* Set this thread's message and return `status`. The old message may be among the arguments. */
LIKE_PRINTF(2) normocc_status fail(normocc_status status, const char *format, ...);

/* The same with the message "problem (cause). fix", for a cause that another library gave. */
normocc_status fail_because(normocc_status status, const char *problem, const char *cause, const char *fix);

normocc_status out_of_memory(void);

/* Add a line to `lines`, a string in MESSAGE_BYTES bytes. What does not fit is dropped. */
LIKE_PRINTF(2) void add_line(char *lines, const char *format, ...);

/* Makes a call only while none before it has failed, which is while `status` is 0 or NULL. */
#define THEN(status, call) ((status) = (status) ? (status) : (call))

#define TRY(call)                                                                                            \
    do {                                                                                                     \
        normocc_status tried = (call);                                                                       \
        if (tried != NORMOCC_OK)                                                                             \
            return tried;                                                                                    \
    } while (0)
