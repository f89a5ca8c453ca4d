"""The limits and guard scores of format 2 in the graph. `train/_model/format2.py` is their plain form."""

import math

import torch

from normocc.export._building.builder import Builder
from normocc.export._building.limits import add_closeness, add_graded
from normocc.export._building.patches import Patches
from normocc.train._model.constants import FADE, GROSS, LAYOUT_FADE, LAYOUT_YIELD, PLATEAU
from normocc.train._model.format2 import ProductLimits


def add_product_limits(graph: Builder, embedding: str, patches: Patches, stored: ProductLimits) -> list[str]:
    """The log of each check's limit, [N,1]."""
    checks, table = stored.unmoved.shape[1], torch.cat([stored.unmoved, stored.allowances, stored.ramps], 1)
    sizes = [checks, checks, 1, 1]
    if len(stored.centres) == 1:
        limits, allowances, slope, offset = map(graph.constant, table.split(sizes, 1))
    else:
        closeness = add_closeness(graph, embedding, stored.centres)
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


def add_flattened(graph: Builder, logs: str, threshold: str) -> str:
    gross = graph.op("Exp", graph.op("Sub", logs, math.log(GROSS)))
    return graph.op("Mul", graph.op("Max", add_graded(graph, logs, FADE, PLATEAU), gross), threshold)


def add_layout_heat(graph: Builder, ratios: str, patch_score: str, threshold: str) -> str:
    shape = add_graded(graph, graph.op("Log", graph.op("Add", ratios, 1e-6)), LAYOUT_FADE, PLATEAU)
    over = graph.op("Relu", graph.op("Sub", patch_score, threshold))
    sunk = graph.op("Min", over, graph.op("Mul", threshold, LAYOUT_YIELD))
    return graph.op("Mul", shape, graph.op("Sub", threshold, sunk))
