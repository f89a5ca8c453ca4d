"""The patch check in the graph, with or without an early exit."""

from typing import NamedTuple

import torch

from normocc.export._building.builder import Builder
from normocc.export._building.cnn import add_cnn
from normocc.export._building.early_exit import Selected, add_early_exit
from normocc.export._building.head import add_nearest_mode, add_triangular
from normocc.export._building.transformer import add_transformer
from normocc.train._model.early_exit import deep_count
from normocc.train._model.encoders import TransformerEncoder
from normocc.train._model.features import FeatureExtractor
from normocc.train._model.scorer import Scorer


class Patches(NamedTuple):
    shallow: str | None
    """[N,P,D]: what the embedding and the layout are made of. The paper's head never joins its maps."""
    whole: str | None
    """[N,1,D], with an early exit."""
    deep: str
    """[N,m]: weighted distances."""
    weights: str | None
    """[N,m], with an early exit."""
    cells: str
    """[N,P]: distances for the map."""
    length: int
    """m."""


def add_patches(graph: Builder, windows: str, extractor: FeatureExtractor, scorer: Scorer) -> Patches:
    network, count = extractor.network, len(extractor.inspected_cells)
    if scorer.early_exit:
        return _add_selected(
            graph, add_early_exit(graph, windows, network, scorer.early_exit), extractor, scorer
        )
    if isinstance(network.encoder, TransformerEncoder):
        total, blocks = add_transformer(graph, windows, network.encoder)
        with graph.stage("features"):
            cells = graph.op("Mul", total, 1 / blocks)
    else:
        maps = add_cnn(graph, windows, network)
        if len(scorer.biases) == 1 and not scorer.guards:
            distances = add_triangular(graph, maps, network.shapes, scorer)
            with graph.stage("result"):
                distances = _inspected(graph, distances, extractor)
            return Patches(None, None, distances, None, distances, count)
        with graph.stage("head"):
            cells = graph.op("Transpose", maps[0], perm=[0, 2, 3, 1])
    with graph.stage("features"):
        features = _inspected(graph, cells, extractor, network.shapes[-1][0])
    distances = add_nearest_mode(graph, features, scorer, network.places[extractor.inspected_cells])
    with graph.stage("result"):
        distances = graph.op("Reshape", distances, [-1, count])
    return Patches(features, None, distances, None, distances, count)


def _add_selected(graph: Builder, selected: Selected, extractor: FeatureExtractor, scorer: Scorer) -> Patches:
    network, windows = extractor.network, extractor.network.layout.windows
    count, depth = deep_count(network) * windows, network.shapes[-1][0]
    with graph.stage("features"):
        shallow = _inspected(graph, selected.shallow, extractor, depth)
        whole = graph.op("ReduceMean", graph.op("Reshape", selected.whole, [-1, windows, depth]), axes=[1])
        cells = graph.op("Reshape", selected.cells, [-1, windows, count // windows])
        cells = graph.op("Add", cells, torch.arange(windows)[:, None] * (len(network.places) // windows))
        cells, weights = (graph.op("Reshape", each, [-1, count]) for each in (cells, selected.weights))
        features = graph.op("Reshape", selected.features, [-1, count, depth])
    distances = add_nearest_mode(graph, features, scorer, network.places, cells=cells)
    with graph.stage("result"):
        deep = graph.op("Mul", graph.op("Reshape", distances, [-1, count]), weights)
        screened = graph.op("Reshape", selected.screen_distances, [-1, len(network.places)])
        own = graph.op("Mul", graph.op("GatherElements", screened, cells, axis=1), weights)
        gain = graph.op(
            "Div", graph.op("ReduceSum", deep, [1]), graph.op("Add", graph.op("ReduceSum", own, [1]), 1e-6)
        )
        screened = graph.op("Min", graph.op("Mul", screened, gain), graph.op("ReduceMax", deep, axes=[1]))
        fading = graph.op(
            "Mul", graph.op("GatherElements", screened, cells, axis=1), graph.op("Sub", 1.0, weights)
        )
        blended = graph.op("ScatterElements", screened, cells, graph.op("Add", deep, fading), axis=1)
        return Patches(shallow, whole, deep, weights, _inspected(graph, blended, extractor), count)


def _inspected(graph: Builder, cells: str, extractor: FeatureExtractor, *depth: int) -> str:
    """The cells of all windows to the inspected patches of each frame, [N,P,*depth]."""
    total = len(extractor.network.places)
    cells = graph.op("Reshape", cells, [-1, total, *depth])
    return (
        cells
        if extractor.inspected_cells.equal(torch.arange(total))
        else graph.op("Gather", cells, extractor.inspected_cells, axis=1)
    )
