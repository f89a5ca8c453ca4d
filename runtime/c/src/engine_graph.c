#include "engine_graph.h"

#include <string.h>

/* Field numbers in ModelProto, GraphProto and TensorProto. */
enum { GRAPH = 7, METADATA = 14, INITIALIZER = 5, NAME = 8, RAW_DATA = 9 };
enum { LONGEST_HEAD = 6 }; /* Of the graph's field: a tag and a length. */

#define THRESHOLD "threshold"
/* A GraphProto's input of that name, float32 [1,1]. */
static const char threshold_input[] = "\x5A\x1B\x0A\x09" THRESHOLD "\x12\x0E\x0A\x0C\x08\x01\x12\x08"
                                      "\x0A\x02\x08\x01\x0A\x02\x08\x01";

/* Note its value if this tensor is the threshold. */
static bool is_threshold(Span tensor, EngineGraph *graph) {
    Span name = {"", 0}, value = {"", 0}, body;
    for (uint64_t number; tensor.length && take_field(&tensor, &number, &body);) {
        name = number == NAME ? body : name;
        value = number == RAW_DATA ? body : value;
    }
    if (name.length != strlen(THRESHOLD) || memcmp(name.data, THRESHOLD, name.length) != 0 ||
        value.length != sizeof graph->threshold)
        return false;
    memcpy(&graph->threshold, value.data, value.length);
    return graph->has_threshold = true;
}

/* Copy the fields that stay, of the model or of its graph. Returns their end, or NULL if one is broken. */
static char *put_fields(char *out, Span rest, bool is_graph, EngineGraph *graph) {
    while (rest.length) {
        const char *start = rest.data;
        uint64_t number;
        Span body;
        if (!take_field(&rest, &number, &body))
            return NULL;
        if (is_graph ? number == INITIALIZER && is_threshold(body, graph)
                     : number == GRAPH || number == METADATA)
            continue;
        memcpy(out, start, (size_t)(rest.data - start));
        out += rest.data - start;
    }
    return out;
}

normocc_status make_engine_graph(Span model, Buffer *memory, EngineGraph *graph) {
    *graph = (EngineGraph){0};
    Span inner = find_graph(model);
    TRY(reserve(memory, (uint64_t)model.length + LONGEST_HEAD + sizeof threshold_input));
    char *head = inner.data == model.data ? NULL : put_fields(memory->data, model, false, graph);
    char *body = head ? head + LONGEST_HEAD : NULL, *end = body ? put_fields(body, inner, true, graph) : NULL;
    if (!end)
        return fail(NORMOCC_ERROR_DAMAGED_MODEL, "its graph is damaged. Copy or export it again.");
    size_t added = graph->has_threshold ? sizeof threshold_input - 1 : 0,
           length = (size_t)(end - body) + added;
    memcpy(end, threshold_input, added);
    *head++ = GRAPH << 3 | 2;
    size_t rest = length;
    for (; rest >= 0x80; rest >>= 7)
        *head++ = (char)((rest & 0x7F) | 0x80);
    *head++ = (char)rest;
    memmove(head, body, length);
    graph->content = (Span){memory->data, (size_t)(head - (char *)memory->data) + length};
    return NORMOCC_OK;
}
