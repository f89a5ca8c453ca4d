/* Lowering a graph's encoder, and nothing else, to BF16. runtime/_onnx/bf16.py says why, and gives the same
 * nodes. */
#pragma once

#include "buffer.h"
#include "metadata.h"

/* `lowered` gets a whole ONNX file, which lies in `memory`. Free that afterwards, even if this fails. */
normocc_status with_bf16_encoder(Span model, Buffer *memory, Span *lowered);
