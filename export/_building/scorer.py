"""The score and the map in the graph. `train/_model/scorer.py` is their plain form."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray

from normocc.export._building.builder import Builder
from normocc.export._building.guards import add_guard, add_pixel_features
from normocc.export._building.patches import Patches, add_inspected, add_patches
from normocc.runtime._onnx.engine_graph import THRESHOLD
from normocc.train._model.cascade import coarse_to_fine
from normocc.train._model.constants import COARSE_POWER, FADE, GROSS, LAYOUT_FADE, LAYOUT_YIELD, PLATEAU
from normocc.train._model.features import FeatureExtractor
from normocc.train._model.head import rank_weights
from normocc.train._model.limits import Limits
from normocc.train._model.network import Network
from normocc.train._model.scorer import Scorer, frame_matrices

CHECK_LOGS = "guards/{}"
"""For each check but the patches, the tensor [N,count] of the logs of its distances over its limit."""


def add_scorer(graph: Builder, pixels: str, windows: str, network: Network, scorer: Scorer) -> str:
    """Adds the output `score`, and returns the map [N,1,H,W] at the input size."""
    extractor = scorer.extractor(network)
    patches = add_patches(graph, windows, extractor, scorer)
    with graph.stage("guards"):
        limit, logs = _add_checks(graph, pixels, patches, extractor, scorer) if scorer.guards else ("", {})
    with graph.stage("result"):
        score = _add_image_score(
            graph, patches.deep, min(len(extractor.inspected_cells), patches.length), network
        )
        cells, heat = patches.cells, {}
        if logs:
            unit, threshold = graph.op("Exp", limit), graph.constant([[scorer.threshold]], THRESHOLD)
            checks, cells = [graph.op("Div", score, unit)], graph.op("Div", cells, unit)
            if "coarse" in logs:
                coarse_score, wide = _add_coarse_view(graph, logs["coarse"], extractor, threshold)
                checks.append(coarse_score)
            else:
                wide = graph.op("MatMul", graph.op("Exp", logs["layout"]), extractor.from_regions)
            cells = graph.op("Max", cells, _add_wide_heat(graph, wide, checks[0], threshold))
            heat = {name: _add_guard_score(graph, logs[name], threshold) for name in extractor.guards}
            score = graph.op("ReduceMax", graph.op("Concat", *checks, *heat.values(), axis=1), axes=[1])
        # TopK and a maximum can drop a NaN. A vanishing share of everything carries it into the score.
        mean = graph.op("ReduceMean", graph.op("Concat", patches.deep, *logs.values(), axis=1), axes=[1])
        graph.op("Add", score, graph.op("Mul", mean, 1e-12), output="score")
        return _add_map(graph, cells, heat, extractor)


def _add_image_score(graph: Builder, distances: str, count: int, network: Network) -> str:
    """Distances [N,n], of which `count` may be over 0, to [N,1]."""
    ranks = rank_weights(network.recipe, count)
    return graph.op("MatMul", graph.top(distances, len(ranks)), ranks[:, None])


def _add_coarse_view(
    graph: Builder, logs: str, extractor: FeatureExtractor, threshold: str
) -> tuple[str, str]:
    """Its score [N,1], and at each patch its distance over that which the threshold stands for, [N,P]."""
    network, ratios = extractor.network, graph.op("Exp", logs)
    enlarging = coarse_to_fine(network)
    score = _add_image_score(graph, ratios, network.layout.windows * len(enlarging), network)
    wide = graph.op("Div", ratios, graph.op("Pow", threshold, 1 / COARSE_POWER))
    wide = graph.op("MatMul", graph.op("Reshape", wide, [-1, len(enlarging)]), enlarging)
    return graph.op("Pow", score, COARSE_POWER), add_inspected(graph, wide, extractor)


def _add_checks(
    graph: Builder, pixels: str, patches: Patches, extractor: FeatureExtractor, scorer: Scorer
) -> tuple[str, dict[str, str]]:
    """The log of the patches' limit, [N,1], and the other checks' `CHECK_LOGS`."""
    counts = {"whole": 1, "colour": extractor.outside.numel(), "surroundings": int(extractor.outside.sum())}
    features, distances = add_pixel_features(graph, pixels, extractor), {}
    if patches.coarse:
        embedding = graph.op("ReduceMean", patches.shallow, axes=[1])
        distances["coarse"] = graph.op("Log", patches.coarse)
    else:
        counts["layout"] = len(extractor.regions)
        shares = F.pad(extractor.regions, (0, 0, 1, 0), value=1 / len(extractor.inspected_cells))
        means = graph.op("MatMul", shares, patches.shallow)
        embedding, layout = graph.split(means, [1, counts["layout"]], axis=1)
        features |= {"whole": patches.whole or embedding, "layout": layout}
    for name in extractor.guards:
        distances[name] = add_guard(graph, features[name], scorer.guards[name], counts[name])
    limit, *limits = _add_limits(graph, embedding, patches, scorer.limits)
    return limit, {
        name: graph.op("Sub", each, own, output=CHECK_LOGS.format(name))
        for (name, each), own in zip(distances.items(), limits, strict=True)
    }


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


def _add_wide_heat(graph: Builder, ratios: str, patch_score: str, threshold: str) -> str:
    logs = graph.op("Log", graph.op("Add", ratios, 1e-6))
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
