#include "bf16.h"

#include <stdio.h>
#include <string.h>

/* Field numbers in ModelProto, GraphProto and NodeProto. */
enum { GRAPH = 7, NODE = 1, INPUT = 1, OUTPUT = 2, NAME = 3, KIND = 4, ATTRIBUTE = 5 };
enum { LENGTH_BYTES = 5 }; /* Every length is padded to this, so that it can be filled in afterwards. */
enum { MOST_LOWERED = 1 << 16 }; /* Far more nodes than any encoder has. Later ones would stay in FP32. */

#define TEXT(literal) ((Span){literal, sizeof literal - 1})

typedef struct {
    char *data; /* NULL while the length is only being counted. */
    size_t length;
    Span *lowered; /* The tensors that so far have a BF16 form. */
    size_t count;
} Writer;

static bool starts_with(Span text, Span start) {
    return text.length >= start.length && memcmp(text.data, start.data, start.length) == 0;
}

static bool is_same(Span one, Span other) { return one.length == other.length && starts_with(one, other); }

static bool is_among(Span name, const Span *names, size_t count) {
    while (count--)
        if (is_same(name, names[count]))
            return true;
    return false;
}

static void put(Writer *writer, Span bytes) {
    if (writer->data)
        memcpy(writer->data + writer->length, bytes.data, bytes.length);
    writer->length += bytes.length;
}

/* Start a field of bytes. Returns what `end_field` takes. */
static size_t begin_field(Writer *writer, int number) {
    char head[1 + LENGTH_BYTES] = {(char)(number << 3 | 2)};
    put(writer, (Span){head, sizeof head});
    return writer->length;
}

static void end_field(Writer *writer, size_t start) {
    uint64_t length = writer->length - start;
    for (size_t index = 0; writer->data && index < LENGTH_BYTES; index++, length >>= 7)
        writer->data[start - LENGTH_BYTES + index] =
            (char)((length & 0x7F) | (index + 1 < LENGTH_BYTES ? 0x80 : 0));
}

static void put_field(Writer *writer, int number, Span body, const char *suffix) {
    size_t start = begin_field(writer, number);
    put(writer, body);
    put(writer, (Span){suffix, strlen(suffix)});
    end_field(writer, start);
}

typedef struct {
    Span first_input, output, name, kind;
    bool is_spared; /* It is quantised, or one of attention's own products. */
} Node;

static bool read_node(Span rest, Node *node) {
    *node = (Node){{NULL, 0}, TEXT(""), TEXT(""), TEXT(""), false};
    for (uint64_t number; rest.length;) {
        Span body;
        if (!take_field(&rest, &number, &body))
            return false;
        if (number == INPUT && !node->first_input.data)
            node->first_input = body;
        if (number == INPUT &&
            (starts_with(body, TEXT("int8/")) || starts_with(body, TEXT("encoder/Transpose_"))))
            node->is_spared = true;
        if (number == OUTPUT)
            node->output = body;
        if (number == NAME)
            node->name = body;
        if (number == KIND)
            node->kind = body;
    }
    return true;
}

static bool is_lowered(const Writer *writer, const Node *node) {
    const Span products[] = {TEXT("MatMul"), TEXT("Conv")};
    const Span followers[] = {TEXT("Add"), TEXT("Div"), TEXT("Erf"), TEXT("Mul"), TEXT("Relu")};
    if (!node->first_input.data || !starts_with(node->name, TEXT("encoder/")) || node->is_spared ||
        writer->count == MOST_LOWERED)
        return false;
    return is_among(node->kind, products, sizeof products / sizeof *products) ||
           (is_among(node->kind, followers, sizeof followers / sizeof *followers) &&
            is_among(node->first_input, writer->lowered, writer->count));
}

/* Write the casts that a node's inputs need, or else the node's own fields with their BF16 forms. */
static void put_inputs(Writer *writer, Span rest, const Node *node, bool as_casts) {
    uint64_t number;
    Span body;
    size_t slot = 0;
    for (const char *start = rest.data; rest.length && take_field(&rest, &number, &body); start = rest.data) {
        if (number != INPUT) {
            if (!as_casts && number != OUTPUT)
                put(writer, (Span){start, (size_t)(rest.data - start)});
            continue;
        }
        char suffix[32];
        snprintf(suffix, sizeof suffix, ".%zu.bf16", slot++);
        bool has_form = is_among(body, writer->lowered, writer->count);
        if (!as_casts) {
            put_field(writer, INPUT, has_form ? body : node->output, has_form ? ".bf16" : suffix);
        } else if (!has_form) {
            size_t cast = begin_field(writer, NODE);
            put_field(writer, INPUT, body, "");
            put_field(writer, OUTPUT, node->output, suffix);
            put_field(writer, KIND, TEXT("Cast"), "");
            /* The attribute `to`, of type INT, with TensorProto.BFLOAT16. */
            put_field(writer, ATTRIBUTE, TEXT("\x0A\x02to\x18\x10\xA0\x01\x02"), "");
            end_field(writer, cast);
        }
    }
}

static void put_lowered(Writer *writer, Span fields, const Node *node) {
    put_inputs(writer, fields, node, true);
    size_t start = begin_field(writer, NODE);
    put_inputs(writer, fields, node, false);
    put_field(writer, OUTPUT, node->output, ".bf16");
    end_field(writer, start);

    start = begin_field(writer, NODE);
    put_field(writer, INPUT, node->output, ".bf16");
    put_field(writer, INPUT, node->first_input, "");
    put_field(writer, OUTPUT, node->output, "");
    put_field(writer, KIND, TEXT("CastLike"), "");
    end_field(writer, start);
    writer->lowered[writer->count++] = node->output;
}

/* Copy the fields of the model, or those of its graph. False if they are broken. */
static bool put_message(Writer *writer, Span rest, bool is_graph) {
    while (rest.length) {
        const char *start = rest.data;
        uint64_t number;
        Span body;
        Node node;
        if (!take_field(&rest, &number, &body) || (is_graph && number == NODE && !read_node(body, &node)))
            return false;
        if (!is_graph && number == GRAPH) {
            size_t graph = begin_field(writer, GRAPH);
            if (!put_message(writer, body, true))
                return false;
            end_field(writer, graph);
        } else if (is_graph && number == NODE && is_lowered(writer, &node)) {
            put_lowered(writer, body, &node);
        } else {
            put(writer, (Span){start, (size_t)(rest.data - start)});
        }
    }
    return true;
}

normocc_status with_bf16_encoder(Span model, Buffer *memory, Span *lowered) {
    Span *names = malloc(MOST_LOWERED * sizeof *names);
    if (!names)
        return out_of_memory();
    Writer counter = {.lowered = names};
    normocc_status status = put_message(&counter, model, false)
                                ? reserve(memory, counter.length)
                                : fail(NORMOCC_ERROR_RUNTIME, "its graph is damaged. Export it again.");
    if (status == NORMOCC_OK) {
        Writer writer = {.data = memory->data, .lowered = names};
        put_message(&writer, model, false);
        *lowered = (Span){writer.data, writer.length};
    }
    free(names);
    return status;
}
