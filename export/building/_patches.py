"""A guarded model's patch check in the graph, with or without an early exit."""

from typing import NamedTuple

import torch
import torch.nn.functional as F

from normocc.export.building._early_exit import Picked, add_early_exit
from normocc.export.building.builder import Builder
from normocc.export.building.cnn import add_cnn
from normocc.export.building.transformer import add_transformer
from normocc.train._guarded.early_exit import deep_count
from normocc.train._guarded.features import Eye
from normocc.train._guarded.inspector import Inspector
from normocc.train.encoders import TransformerEncoder
from normocc.train.head import SQUARE_FLOOR


class Patches(NamedTuple):
    plain: str
    """[N,P,D]: what the look and the layout are made of."""
    whole: str | None
    """[N,1,D], with an early exit."""
    deep: str
    """[N,m]: weighted distances."""
    weights: str | None
    """[N,m], with an early exit."""
    cells: str
    """[N,P]: distances for the map."""


def deep_patches(eye: Eye) -> int:
    """m: how many patches of a frame get a deep distance."""
    return deep_count(eye.network) * eye.network.layout.windows or len(eye.chosen)


def add_patches(graph: Builder, windows: str, eye: Eye, head: Inspector) -> Patches:
    network = eye.network
    if head.early_exit:
        return _add_picked(graph, add_early_exit(graph, windows, network, head.early_exit), eye, head)
    if isinstance(network.encoder, TransformerEncoder):
        total, count = add_transformer(graph, windows, network.encoder)
        with graph.stage("features"):
            cells = graph.op("Mul", total, 1 / count)
    else:
        (planes,) = add_cnn(graph, windows, network)
        with graph.stage("head"):
            cells = graph.op("Transpose", planes, perm=[0, 2, 3, 1])
    with graph.stage("features"):
        plain = _chosen(graph, cells, eye, network.shapes[-1][0])
    deep = _add_distances(graph, plain, None, eye, head)
    return Patches(plain, None, deep, None, deep)


def _add_picked(graph: Builder, picked: Picked, eye: Eye, head: Inspector) -> Patches:
    network, count, depth = eye.network, deep_patches(eye), eye.network.shapes[-1][0]
    windows = network.layout.windows
    with graph.stage("features"):
        plain = _chosen(graph, picked.plain, eye, depth)
        whole = graph.op("ReduceMean", graph.op("Reshape", picked.whole, [-1, windows, depth]), axes=[1])
        cells = graph.op("Reshape", picked.cells, [-1, windows, count // windows])
        cells = graph.op("Add", cells, torch.arange(windows)[:, None] * (len(network.places) // windows))
        cells, weights = (graph.op("Reshape", each, [-1, count]) for each in (cells, picked.weights))
        features = graph.op("Reshape", picked.features, [-1, count, depth])
    distances = _add_distances(graph, features, cells, eye, head)
    with graph.stage("result"):
        deep = graph.op("Mul", distances, weights)
        rough = graph.op("Reshape", picked.rough, [-1, len(network.places)])
        own = graph.op("Mul", graph.op("GatherElements", rough, cells, axis=1), weights)
        gain = graph.op(
            "Div", graph.op("ReduceSum", deep, [1]), graph.op("Add", graph.op("ReduceSum", own, [1]), 1e-6)
        )
        rough = graph.op("Min", graph.op("Mul", rough, gain), graph.op("ReduceMax", deep, axes=[1]))
        fading = graph.op(
            "Mul", graph.op("GatherElements", rough, cells, axis=1), graph.op("Sub", 1.0, weights)
        )
        blended = graph.op("ScatterElements", rough, cells, graph.op("Add", deep, fading), axis=1)
        return Patches(plain, whole, deep, weights, _chosen(graph, blended, eye))


def _chosen(graph: Builder, cells: str, eye: Eye, *depth: int) -> str:
    """The cells of all windows to the inspected patches of each frame, [N,P,*depth]."""
    total = len(eye.network.places)
    cells = graph.op("Reshape", cells, [-1, total, *depth])
    return cells if eye.chosen.equal(torch.arange(total)) else graph.op("Gather", cells, eye.chosen, axis=1)


def _add_distances(graph: Builder, features: str, cells: str | None, eye: Eye, head: Inspector) -> str:
    """The features [N,m,D] of `cells`, or else of all inspected patches, to their distances [N,m].

    With `|z|^2` as one more channel, the radii fold into the one large product.
    """
    network, modes = eye.network, (head.center - head.biases).double()
    origin = modes.mean(0)
    modes, gains, channels = modes - origin, head.radii.double() ** -2, network.shapes[-1][0]
    with graph.stage("head"):
        projected = graph.op("MatMul", features, head.weight[:, :channels].T)
    with graph.stage("distance"):
        offsets: torch.Tensor | str = -origin
        if network.recipe.position:
            by_cell = network.places @ head.weight[:, channels:].T - origin
            offsets = graph.op("Gather", by_cell, cells, axis=0) if cells else by_cell[eye.chosen]
        rows = graph.op("Reshape", graph.op("Add", projected, offsets), [-1, len(origin)])
        rows = graph.op("Concat", rows, graph.op("ReduceSumSquare", rows, axes=[1]), axis=1)
        factors = F.pad(2 * modes, (0, 1), value=-1.0) * gains[:, None]
        closeness = graph.op("Gemm", rows, factors, -modes.square().sum(1) * gains, transB=1)
        squares = graph.op("Abs", graph.op("ReduceMax", closeness, axes=[1], keepdims=0))
        distances = graph.op("Sqrt", graph.op("Add", squares, SQUARE_FLOOR))
        return graph.op("Reshape", distances, [-1, deep_patches(eye)])
