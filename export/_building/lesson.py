"""Known defects in the graph. `train/_model/lesson.py` is their plain form."""

import torch.nn.functional as F

from normocc.export._building.builder import Builder
from normocc.train._model.constants import LEADING_FADE, SOFTNESS, SQUARE_FLOOR
from normocc.train._model.lesson import leading_count
from normocc.train._model.scorer import Scorer


def add_lesson(graph: Builder, rows: str, deep: str, count: int, scorer: Scorer) -> str:
    """Raises the weighted distances `deep` [N,count], given those patches' projected `rows` [N count, D]."""
    assert scorer.lesson and scorer.radii is not None
    leading, modes = leading_count(count), (scorer.center - scorer.biases).double()
    modes, gains = modes - modes.mean(0), scorer.radii.double() ** -2
    with graph.stage("lesson"):
        padded = graph.op("Pad", deep, [0, 0, 0, 1], -SQUARE_FLOOR) if leading == count else deep
        highest, which = graph.top_with_indices(padded, leading + 1)
        own, cut = graph.split(highest, [leading, 1], axis=1)
        which = graph.op("Slice", which, [0], [leading], [1])
        fade = graph.op("Add", graph.op("Mul", cut, LEADING_FADE), SQUARE_FLOOR)
        shares = graph.op("Min", graph.op("Div", graph.op("Sub", own, cut), fade), 1.0)

        rows = graph.op("Reshape", rows, [-1, count, modes.shape[1]])
        points = graph.op("GatherND", rows, graph.op("Unsqueeze", which, [2]), batch_dims=1)
        widened = graph.op("Concat", points, graph.op("ReduceSumSquare", points, axes=[2]), axis=2)
        factors = F.pad(2 * modes, (0, 1), value=-1.0) * gains[:, None]
        closeness = graph.op("Sub", graph.op("MatMul", widened, factors.T), modes.square().sum(1) * gains)
        least = graph.op("Add", graph.op("Abs", graph.op("ReduceMax", closeness, axes=[2])), SQUARE_FLOOR)
        nearness = graph.op("Softmax", graph.op("Div", closeness, graph.op("Mul", least, SOFTNESS)), axis=2)
        residuals = graph.op("Sub", points, graph.op("MatMul", nearness, modes))
        squares = graph.op("Add", graph.op("ReduceSumSquare", residuals, axes=[2]), SQUARE_FLOOR)
        residuals = graph.op("Div", residuals, graph.op("Sqrt", squares))

        cosines = graph.op("MatMul", residuals, scorer.lesson.directions.T)
        cosines = graph.op("Relu", graph.op("ReduceMax", cosines, axes=[2], keepdims=0))
        raised = graph.op("Mul", own, graph.op("Add", graph.op("Mul", shares, cosines), 1.0))
        return graph.op("ScatterElements", deep, which, raised, axis=1)
