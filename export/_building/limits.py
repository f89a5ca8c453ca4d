"""The checks' limits in the graph. `train/_model/limits.py` is their plain form."""

from torch import Tensor

from normocc.export._building.builder import Builder
from normocc.train._model.constants import NEIGHBOURS
from normocc.train._model.limits import LEAST_NEARNESS, Limits


def add_limits(graph: Builder, embedding: str, stored: Limits) -> list[str]:
    """The log of each check's limit, [N,1]."""
    (count, checks), closeness = stored.table.shape, add_closeness(graph, embedding, stored.anchors)
    cut = graph.op("ReduceMin", graph.top(closeness, min(NEIGHBOURS + 1, count)), axes=[1])
    weights = graph.op("Add", graph.op("Relu", graph.op("Sub", closeness, cut)), LEAST_NEARNESS)
    weights = graph.op("Div", weights, graph.op("ReduceSum", weights, [1]))
    return graph.split(graph.op("MatMul", weights, stored.table), [1] * checks, axis=1)


def add_closeness(graph: Builder, embedding: str, points: Tensor) -> str:
    """[N,1,D] and [K,D] to [N,K]: the negative of their squared distances, plus one number for each frame."""
    origin = points.mean(0)
    centred = (points - origin).double()
    embedding = graph.op("Sub", graph.op("Reshape", embedding, [-1, len(origin)]), origin)
    return graph.op("Gemm", embedding, 2 * centred, -centred.square().sum(1), transB=1)


def add_graded(graph: Builder, logs: str, under: float, over: float) -> str:
    return graph.op("Exp", graph.op("Min", graph.op("Mul", logs, under), graph.op("Mul", logs, over)))
