/* The part of a model that an engine depends on, byte for byte as runtime/_onnx/engine_graph.py makes it. */
#pragma once

#include "buffer.h"
#include "metadata.h"

typedef struct {
    Span content;       /* The graph without the card. */
    bool has_threshold; /* It takes that as a second input, so that one engine serves every threshold. */
    float threshold;
} EngineGraph;

/* The content is put in `memory`. */
normocc_status make_engine_graph(Span model, Buffer *memory, EngineGraph *graph);
