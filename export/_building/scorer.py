"""The score and the map in the graph. `train/_model/scorer.py` is their plain form."""

import math
from functools import partial, reduce

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray

from normocc.export._building.builder import Builder
from normocc.export._building.guards import add_guard, add_pixel_features
from normocc.export._building.patches import Patches, add_patches
from normocc.runtime._onnx.engine_graph import THRESHOLD
from normocc.train._model.constants import FADE, GROSS, LAYOUT_FADE, LAYOUT_YIELD, PLATEAU
from normocc.train._model.features import FeatureExtractor
from normocc.train._model.head import rank_weights
from normocc.train._model.limits import Limits
from normocc.train._model.network import Network
from normocc.train._model.scorer import Scorer, frame_matrices

GUARD_LOGS = "guards/{}"
"""For each guard, the tensor [N,count] of the logs of its distances over its limit."""


def add_scorer(graph: Builder, pixels: str, windows: str, network: Network, scorer: Scorer) -> str:
    """Adds the output `score`, and returns the map [N,1,H,W] at the input size."""
    extractor = scorer.extractor(network)
    patches = add_patches(graph, windows, extractor, scorer)
    with graph.stage("guards"):
        limit, logs = _add_guards(graph, pixels, patches, extractor, scorer) if scorer.guards else ("", {})
    with graph.stage("result"):
        ranks = rank_weights(network.recipe, min(len(extractor.inspected_cells), patches.length))
        score = graph.op("ReduceSum", graph.op("Mul", graph.top(patches.deep, len(ranks)), ranks), [1])
        cells, heat = patches.cells, {}
        if logs:
            unit, threshold = graph.op("Exp", limit), graph.constant([[scorer.threshold]], THRESHOLD)
            score = graph.op("Div", score, unit)
            layout = _add_layout_cells(graph, logs["layout"], score, extractor, threshold)
            cells = graph.op("Max", graph.op("Div", cells, unit), layout)
            heat = {name: _add_guard_score(graph, each, threshold) for name, each in logs.items()}
            checks = [score, *(graph.op("ReduceMax", each, axes=[1]) for each in heat.values())]
            score = graph.op("ReduceMax", graph.op("Concat", *checks, axis=1), axes=[1])
        # TopK and a maximum can drop a NaN. A vanishing share of everything carries it into the score.
        means = [graph.op("ReduceMean", each, axes=[1]) for each in (patches.deep, *logs.values())]
        graph.op(
            "Add", score, graph.op("Mul", reduce(partial(graph.op, "Add"), means), 1e-12), output="score"
        )
        return _add_map(graph, cells, heat, extractor)


def _add_guards(
    graph: Builder, pixels: str, patches: Patches, extractor: FeatureExtractor, scorer: Scorer
) -> tuple[str, dict[str, str]]:
    """The log of the patches' limit, [N,1], and each guard's `GUARD_LOGS`."""
    regions, outside = extractor.regions, extractor.outside
    counts = {
        "whole": 1,
        "layout": len(regions),
        "colour": outside.numel(),
        "surroundings": int(outside.sum()),
    }
    shares = F.pad(regions, (0, 0, 1, 0), value=1 / len(extractor.inspected_cells))
    embedding, layout = graph.split(graph.op("MatMul", shares, patches.shallow), [1, len(regions)], axis=1)
    features = {"whole": patches.whole or embedding, "layout": layout}
    features |= add_pixel_features(graph, pixels, extractor)
    limit, *limits = _add_limits(graph, embedding, patches, scorer.limits)
    logs = {}
    for name, own in zip(extractor.guards, limits, strict=True):
        distances = add_guard(graph, features[name], scorer.guards[name], counts[name])
        logs[name] = graph.op("Sub", distances, own, output=GUARD_LOGS.format(name))
    return limit, logs


def _add_limits(graph: Builder, embedding: str, patches: Patches, stored: Limits) -> list[str]:
    """The log of each check's limit, [N,1]."""
    checks, table = stored.unmoved.shape[1], torch.cat([stored.unmoved, stored.allowances, stored.ramps], 1)
    sizes = [checks, checks, 1, 1]
    if len(stored.centres) == 1:
        limits, allowances, slope, offset = map(graph.constant, table.split(sizes, 1))
    else:
        origin = stored.centres.mean(0)
        centres = (stored.centres - origin).double()
        embedding = graph.op("Sub", graph.op("Reshape", embedding, [-1, len(origin)]), origin)
        closeness = graph.op("Gemm", embedding, 2 * centres, -centres.square().sum(1), transB=1)
        shares = graph.op("Softmax", graph.op("Mul", closeness, stored.sharpness), axis=1)
        limits, allowances, slope, offset = graph.split(graph.op("MatMul", shares, table), sizes, axis=1)

    if not stored.ramps.any():  # OpenVINO cannot compile an INT8 graph that clips a product with 0.
        return graph.split(limits, [1] * checks, axis=1)

    def total(values: str) -> str:
        return graph.op("Add", graph.op("ReduceSum", values, [1]), 1e-6)

    count = total(patches.weights) if patches.weights else float(patches.length)
    log_mean = graph.op("Log", graph.op("Div", total(patches.deep), count))
    moved = graph.op("Clip", graph.op("Add", graph.op("Mul", log_mean, slope), offset), 0.0, 1.0)
    return graph.split(graph.op("Add", limits, graph.op("Mul", moved, allowances)), [1] * checks, axis=1)


def _add_guard_score(graph: Builder, logs: str, threshold: str) -> str:
    mild = graph.op("Min", graph.op("Mul", logs, FADE), graph.op("Mul", logs, PLATEAU))
    return graph.op(
        "Mul", graph.op("Exp", graph.op("Max", mild, graph.op("Sub", logs, math.log(GROSS)))), threshold
    )


def _add_layout_cells(
    graph: Builder, logs: str, patch_score: str, extractor: FeatureExtractor, threshold: str
) -> str:
    logs = graph.op(
        "Log", graph.op("Add", graph.op("MatMul", graph.op("Exp", logs), extractor.from_regions), 1e-6)
    )
    shape = graph.op(
        "Exp", graph.op("Min", graph.op("Mul", logs, LAYOUT_FADE), graph.op("Mul", logs, PLATEAU))
    )
    over = graph.op("Relu", graph.op("Sub", patch_score, threshold))
    sunk = graph.op("Min", over, graph.op("Mul", threshold, LAYOUT_YIELD))
    return graph.op("Mul", shape, graph.op("Sub", threshold, sunk))


def _add_map(graph: Builder, patches: str, heat: dict[str, str], extractor: FeatureExtractor) -> str:
    network = extractor.network

    def enlarged(cells: str, down: NDArray[np.float32], across: NDArray[np.float32]) -> str:
        grid = graph.op("Reshape", cells, [-1, 1, down.shape[1], across.shape[1]])
        return graph.op("MatMul", down, graph.op("MatMul", grid, across.T))

    result = enlarged(_placed(graph, patches, network.inspected), *network.map_matrices())
    if cells := heat.get("colour"):
        if "surroundings" in heat:
            cells = graph.op("Max", cells, _placed(graph, heat["surroundings"], extractor.outside))
        result = graph.op("Max", result, enlarged(cells, *frame_matrices(extractor)))
    return result if network.roi is None else graph.op("Mul", result, network.roi.float())


def _placed(graph: Builder, values: str, where: torch.Tensor) -> str:
    """Values [N,n] of the n true cells of a grid to all of its cells, [N,cells], with 0 in the others."""
    if where.all():
        return values
    indices = where.flatten().cumsum(0) * where.flatten()
    return graph.op("Gather", graph.op("Pad", values, [0, 1, 0, 0]), indices, axis=1)
