"""Lowering a graph's encoder, and nothing else, to BF16. c/src/bf16.c is the twin of this.

Asked for BF16, OpenVINO lowers every matrix product. Those of a distance, `|x|^2 - 2 x.p + |p|^2`, then
cancel to noise. So it is asked for FP32, and given a graph in which the encoder's layers cast for themselves.
Compiled models are cached by the file before this, so a change of the rule needs a new cache key.
"""

from collections.abc import Iterator

from normocc.runtime._onnx.protobuf import GRAPH_FIELD, bodies, encode, fields

_NODE = 1  # GraphProto.node
_INPUT = 1  # NodeProto.input
_OUTPUT = 2  # NodeProto.output
_NAME = 3  # NodeProto.name, which in every export starts with the node's stage.
_KIND = 4  # NodeProto.op_type
_ATTRIBUTE = 5  # NodeProto.attribute
_TO_BF16 = encode((1, "to"), (3, 16), (20, 2))  # An attribute of type INT, with TensorProto.BFLOAT16.
_PRODUCTS = (b"MatMul", b"Conv")
_FOLLOWERS = (b"Add", b"Div", b"Erf", b"Mul", b"Relu")
"""These stay in BF16 if their first input is, so that they still fuse. A transformer's residual sums have
the FP32 tokens first, and so stay in FP32 with the norms."""
_SPARED = (b"int8/", b"encoder/Transpose_")
"""A product of such inputs is left alone: it is quantised, or it is attention's own. Logits in BF16 would
move a score by up to 4%, where all the rest moves it by 1%."""


def with_bf16_encoder(model: bytes) -> bytes:
    """Every tensor keeps its name and type. A broken file raises IndexError, KeyError or ValueError."""
    lowered: set[bytes] = set()
    graph: list[bytes | memoryview] = []
    for each in fields(bodies(model)[GRAPH_FIELD]):
        nodes = list(_lowered(each.body, lowered)) if each.number == _NODE else []
        graph += [encode((_NODE, node)) for node in nodes] or [each.whole]
    others = [each.whole for each in fields(model) if each.number != GRAPH_FIELD]
    return b"".join([*others, encode((GRAPH_FIELD, b"".join(graph)))])


def _lowered(node: memoryview, lowered: set[bytes]) -> Iterator[bytes]:
    """The nodes that replace this one, if any. `lowered` has the tensors that so far have a BF16 form."""
    parts = list(fields(node))
    inputs = [bytes(each.body) for each in parts if each.number == _INPUT]
    last = {each.number: each.body for each in parts}
    output, name, kind = (bytes(last.get(number, b"")) for number in (_OUTPUT, _NAME, _KIND))
    if not inputs or not name.startswith(b"encoder/") or any(each.startswith(_SPARED) for each in inputs):
        return
    if not (kind in _PRODUCTS or (kind in _FOLLOWERS and inputs[0] in lowered)):
        return
    narrow = []
    for slot, each in enumerate(inputs):
        narrow.append(each + b".bf16" if each in lowered else b"%s.%d.bf16" % (output, slot))
        if each not in lowered:
            yield encode((_INPUT, each), (_OUTPUT, narrow[-1]), (_KIND, "Cast"), (_ATTRIBUTE, _TO_BF16))
    rest = b"".join(each.whole for each in parts if each.number not in (_INPUT, _OUTPUT))
    yield encode(*((_INPUT, each) for each in narrow), (_OUTPUT, output + b".bf16")) + rest
    yield encode((_INPUT, output + b".bf16"), (_INPUT, inputs[0]), (_OUTPUT, output), (_KIND, "CastLike"))
    lowered.add(output)
