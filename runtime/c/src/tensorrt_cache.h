/* An engine from the cache or from a build, which is kept once it has passed the reference check.
 * The entries are those of runtime/_backends/tensorrt.py, so C and Python share them. */
#pragma once

#include "session.h"

/* On failure the session is closed. `warnings` is as for add_line. */
normocc_status open_native_session(Session *session, const TensorRt *tensorrt, Span model, const Card *card,
                                   const normocc_options *options, char *warnings);
