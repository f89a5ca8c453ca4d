"""A guarded model's score and map in the graph. `train/_guarded/inspector.py` is their plain form."""

import math
from functools import partial, reduce

import torch
import torch.nn.functional as F

from normocc.export.building._guards import add_guard, add_pixel_features
from normocc.export.building._patches import Patches, add_patches, deep_patches
from normocc.export.building.builder import Builder
from normocc.runtime.backends._engine_graph import THRESHOLD
from normocc.train._format import FADE, GROSS, LAYOUT_FADE, LAYOUT_YIELD, PLATEAU
from normocc.train._guarded.features import Eye
from normocc.train._guarded.inspector import Inspector, frame_matrices
from normocc.train._guarded.levels import Levels
from normocc.train.head import rank_weights
from normocc.train.network import Network

GUARD_LOGS = "guards/{}"
"""For each guard, the tensor [N,count] of the logs of its distances over its limit."""


def add_inspector(graph: Builder, pixels: str, windows: str, network: Network, head: Inspector) -> str:
    """Adds the output `score`, and returns the map [N,1,H,W] at the input size."""
    eye = Eye(network)
    patches = add_patches(graph, windows, eye, head)
    counts = {
        "whole": 1,
        "layout": len(eye.regions),
        "colour": eye.outside.numel(),
        "surroundings": int(eye.outside.sum()),
    }
    with graph.stage("guards"):
        pooled = graph.op(
            "MatMul", F.pad(eye.regions, (0, 0, 1, 0), value=1 / len(eye.chosen)), patches.plain
        )
        look, layout = graph.split(pooled, [1, len(eye.regions)], axis=1)
        features = {"whole": patches.whole or look, "layout": layout} | add_pixel_features(graph, pixels, eye)
        limit, *limits = _add_limits(graph, look, patches, eye, head.levels)
        logs = {
            name: graph.op(
                "Sub",
                add_guard(graph, features[name], head.guards[name], counts[name]),
                own,
                output=GUARD_LOGS.format(name),
            )
            for name, own in zip(eye.guards, limits, strict=True)
        }

    with graph.stage("result"):
        ranks = rank_weights(network.recipe, min(len(eye.chosen), deep_patches(eye)))
        raw = graph.op("ReduceSum", graph.op("Mul", graph.top(patches.deep, len(ranks)), ranks), [1])
        unit = graph.op("Exp", limit)
        threshold = graph.constant([[float(head.threshold)]], THRESHOLD)
        heat = {name: _add_alarm(graph, each, threshold) for name, each in logs.items()}
        checks = [graph.op("Div", raw, unit)]
        checks += [graph.op("ReduceMax", each, axes=[1]) for each in heat.values()]
        highest = graph.op("ReduceMax", graph.op("Concat", *checks, axis=1), axes=[1])
        # TopK and a maximum can drop a NaN. A vanishing share of everything carries it into the score.
        means = [graph.op("ReduceMean", each, axes=[1]) for each in (patches.deep, *logs.values())]
        graph.op(
            "Add", highest, graph.op("Mul", reduce(partial(graph.op, "Add"), means), 1e-12), output="score"
        )

        layout = _add_layout_cells(graph, logs["layout"], checks[0], eye, threshold)
        return _add_map(graph, graph.op("Max", graph.op("Div", patches.cells, unit), layout), heat, eye)


def _add_limits(graph: Builder, look: str, patches: Patches, eye: Eye, levels: Levels) -> list[str]:
    """The log of each check's limit, [N,1]."""
    checks, table = levels.limits.shape[1], torch.cat([levels.limits, levels.allowances, levels.ramps], 1)
    sizes = [checks, checks, 1, 1]
    if len(levels.centres) == 1:
        limits, allowances, slope, offset = map(graph.constant, table.split(sizes, 1))
    else:
        origin = levels.centres.mean(0)
        centres = (levels.centres - origin).double()
        look = graph.op("Sub", graph.op("Reshape", look, [-1, len(origin)]), origin)
        closeness = graph.op("Gemm", look, 2 * centres, -centres.square().sum(1), transB=1)
        shares = graph.op("Softmax", graph.op("Mul", closeness, levels.sharpness), axis=1)
        limits, allowances, slope, offset = graph.split(graph.op("MatMul", shares, table), sizes, axis=1)

    if not levels.ramps.any():  # OpenVINO cannot compile an INT8 graph that clips a product with 0.
        return graph.split(limits, [1] * checks, axis=1)

    def total(values: str) -> str:
        return graph.op("Add", graph.op("ReduceSum", values, [1]), 1e-6)

    count = total(patches.weights) if patches.weights else float(len(eye.chosen))
    unrest = graph.op("Log", graph.op("Div", total(patches.deep), count))
    moved = graph.op("Clip", graph.op("Add", graph.op("Mul", unrest, slope), offset), 0.0, 1.0)
    return graph.split(graph.op("Add", limits, graph.op("Mul", moved, allowances)), [1] * checks, axis=1)


def _add_alarm(graph: Builder, logs: str, threshold: str) -> str:
    mild = graph.op("Min", graph.op("Mul", logs, FADE), graph.op("Mul", logs, PLATEAU))
    return graph.op(
        "Mul", graph.op("Exp", graph.op("Max", mild, graph.op("Sub", logs, math.log(GROSS)))), threshold
    )


def _add_layout_cells(graph: Builder, logs: str, patch_score: str, eye: Eye, threshold: str) -> str:
    logs = graph.op("Log", graph.op("Add", graph.op("MatMul", graph.op("Exp", logs), eye.from_regions), 1e-6))
    shape = graph.op(
        "Exp", graph.op("Min", graph.op("Mul", logs, LAYOUT_FADE), graph.op("Mul", logs, PLATEAU))
    )
    over = graph.op("Relu", graph.op("Sub", patch_score, threshold))
    sunk = graph.op("Min", over, graph.op("Mul", threshold, LAYOUT_YIELD))
    return graph.op("Mul", shape, graph.op("Sub", threshold, sunk))


def _add_map(graph: Builder, patches: str, heat: dict[str, str], eye: Eye) -> str:
    network, cells = eye.network, heat["colour"]
    if "surroundings" in heat:
        cells = graph.op("Max", cells, _placed(graph, heat["surroundings"], eye.outside))
    grids = (
        (_placed(graph, patches, network.inspected), network.map_matrices()),
        (cells, frame_matrices(eye)),
    )
    maps = []
    for grid, (down, across) in grids:
        grid = graph.op("Reshape", grid, [-1, 1, down.shape[1], across.shape[1]])
        maps.append(graph.op("MatMul", down, graph.op("MatMul", grid, across.T)))
    both = graph.op("Max", *maps)
    return both if network.roi is None else graph.op("Mul", both, network.roi.float())


def _placed(graph: Builder, values: str, where: torch.Tensor) -> str:
    """Values [N,n] of the n true cells of a grid to all of its cells, [N,cells], with 0 in the others."""
    if where.all():
        return values
    indices = where.flatten().cumsum(0) * where.flatten()
    return graph.op("Gather", graph.op("Pad", values, [0, 1, 0, 0]), indices, axis=1)
