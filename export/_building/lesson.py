"""Known defects in the graph. `train/_model/lesson.py` is their plain form."""

import torch.nn.functional as F
from torch import Tensor

from normocc.export._building.builder import Builder
from normocc.runtime._onnx.outputs import KIND_CELLS, KIND_MAP
from normocc.train._model.constants import LEADING_FADE, SOFTNESS, SQUARE_FLOOR
from normocc.train._model.features import FeatureExtractor
from normocc.train._model.lesson import Lesson, kind_places, leading_count
from normocc.train._model.scorer import Scorer


def add_lesson(
    graph: Builder,
    rows: str,
    deep: str,
    cells: str | None,
    count: int,
    extractor: FeatureExtractor,
    scorer: Scorer,
) -> str:
    """Raises the weighted distances `deep` [N,count], given those patches' projected `rows` [N count, D].

    `cells` [N,count] says which they are, if they were selected. With kinds, it adds their output too.
    """
    assert scorer.lesson and scorer.radii is not None
    leading, modes = leading_count(count), (scorer.center - scorer.biases).double()
    modes, gains = modes - modes.mean(0), scorer.radii.double() ** -2
    with graph.stage("lesson"):
        padded = graph.op("Pad", deep, [0, 0, 0, 1], -SQUARE_FLOOR) if leading == count else deep
        highest, which = graph.top_with_indices(padded, leading + 1)
        own, cut = graph.split(highest, [leading, 1], axis=1)
        which = graph.op("Slice", which, [0], [leading], [1])
        fade = graph.op("Add", graph.op("Mul", cut, LEADING_FADE), SQUARE_FLOOR)
        excess = graph.op("Sub", own, cut)
        shares = graph.op("Min", graph.op("Div", excess, fade), 1.0)

        rows = graph.op("Reshape", rows, [-1, count, modes.shape[1]])
        points = graph.op("GatherND", rows, graph.op("Unsqueeze", which, [2]), batch_dims=1)
        widened = graph.op("Concat", points, graph.op("ReduceSumSquare", points, axes=[2]), axis=2)
        factors = F.pad(2 * modes, (0, 1), value=-1.0) * gains[:, None]
        closeness = graph.op("Sub", graph.op("MatMul", widened, factors.T), modes.square().sum(1) * gains)
        least = graph.op("Add", graph.op("Abs", graph.op("ReduceMax", closeness, axes=[2])), SQUARE_FLOOR)
        nearness = graph.op("Softmax", graph.op("Div", closeness, graph.op("Mul", least, SOFTNESS)), axis=2)
        residuals = _add_unit(graph, graph.op("Sub", points, graph.op("MatMul", nearness, modes)))
        if scorer.kinds:
            places, grid = kind_places(extractor.network)
            chosen = graph.op("GatherElements", cells, which, axis=1) if cells else which
            own_places = graph.op("Gather", places if cells else places[extractor.inspected_cells], chosen)
            _add_kinds(graph, residuals, excess, own_places, grid, scorer.lesson)

        cosines = graph.op("MatMul", residuals, scorer.lesson.directions.T)
        cosines = graph.op("Relu", graph.op("ReduceMax", cosines, axes=[2], keepdims=0))
        raised = graph.op("Mul", own, graph.op("Add", graph.op("Mul", shares, cosines), 1.0))
        return graph.op("ScatterElements", deep, which, raised, axis=1)


def _add_unit(graph: Builder, vectors: str) -> str:
    squares = graph.op("Add", graph.op("ReduceSumSquare", vectors, axes=[2]), SQUARE_FLOOR)
    return graph.op("Div", vectors, graph.op("Sqrt", squares))


def _add_kinds(
    graph: Builder, residuals: str, excess: str, places: str, grid: Tensor, lesson: Lesson
) -> None:
    """From the leads' `residuals` [N,t,D], `excess` over the next patch [N,t] and `places` [N,t,2]."""
    weights = graph.op("Div", excess, graph.op("Add", graph.op("ReduceSum", excess, [1]), SQUARE_FLOOR))
    gaps = graph.op("Sub", graph.op("Unsqueeze", places, [1]), grid[None, :, None])
    squares = graph.op("ReduceSumSquare", gaps, axes=[3], keepdims=0)
    weights = graph.op(
        "Mul", graph.op("Exp", graph.op("Mul", squares, -1.0)), graph.op("Unsqueeze", weights, [1])
    )
    looks = _add_unit(graph, graph.op("MatMul", weights, residuals))
    values = graph.op("Add", graph.op("MatMul", looks, lesson.kind_weights[:-1]), lesson.kind_weights[-1])
    shape = [-1, len(lesson.kinds), KIND_CELLS, KIND_CELLS]
    graph.op("Reshape", graph.op("Transpose", values, perm=[0, 2, 1]), shape, output=KIND_MAP)
