"""The patch check in the graph, and a cascade's coarse view."""

from typing import NamedTuple

import torch

from normocc.export._building.builder import Builder
from normocc.export._building.cascade import add_cascade
from normocc.export._building.cnn import add_cnn
from normocc.export._building.early_exit import add_early_exit
from normocc.export._building.head import add_distances, add_nearest_mode, add_projector, add_triangular
from normocc.export._building.lesson import add_lesson
from normocc.export._building.selection import Selected
from normocc.export._building.transformer import add_transformer
from normocc.train._model.cascade import coarse_grid, selected_count
from normocc.train._model.constants import SCREEN_POWER
from normocc.train._model.early_exit import deep_count
from normocc.train._model.encoders import TransformerEncoder
from normocc.train._model.features import FeatureExtractor
from normocc.train._model.scorer import Scorer


class Patches(NamedTuple):
    deep: str
    """[N,m]: weighted distances."""
    cells: str
    """[N,P]: distances for the map."""
    length: int
    """m."""
    weights: str | None = None
    """[N,m], if patches are selected."""
    shallow: str | None = None
    """[N,n,D]: what the embedding and any layout are made of. The paper's head never joins its maps."""
    whole: str | None = None
    """[N,1,D], with an early exit."""
    coarse: str | None = None
    """[N,c]: the distances of a cascade's coarse views."""


def add_patches(graph: Builder, windows: str, extractor: FeatureExtractor, scorer: Scorer) -> Patches:
    network, count = extractor.network, len(extractor.inspected_cells)
    if scorer.screen:
        return _with_cascade(graph, windows, extractor, scorer)
    if scorer.early_exit:
        return _with_early_exit(graph, windows, extractor, scorer)
    if isinstance(network.encoder, TransformerEncoder):
        total, blocks = add_transformer(graph, windows, network.encoder)
        with graph.stage("features"):
            cells = graph.op("Mul", total, 1 / blocks)
    else:
        maps = add_cnn(graph, windows, network)
        if len(scorer.biases) == 1 and not scorer.guards:
            distances = add_triangular(graph, maps, network.shapes, scorer)
            with graph.stage("result"):
                distances = add_inspected(graph, distances, extractor)
            return Patches(distances, distances, count)
        with graph.stage("head"):
            cells = graph.op("Transpose", maps[0], perm=[0, 2, 3, 1])
    with graph.stage("features"):
        features = add_inspected(graph, cells, extractor, network.shapes[-1][0])
    rows = add_projector(graph, features, scorer, network.places[extractor.inspected_cells])
    with graph.stage("result"):
        distances = graph.op("Reshape", add_distances(graph, rows, scorer), [-1, count])
    if scorer.lesson:
        distances = add_lesson(graph, rows, distances, None, count, extractor, scorer)
    return Patches(distances, distances, count, shallow=features)


def _with_cascade(graph: Builder, windows: str, extractor: FeatureExtractor, scorer: Scorer) -> Patches:
    assert scorer.screen and scorer.coarse
    network, (rows, columns) = extractor.network, coarse_grid(extractor.network)
    selected, views = add_cascade(graph, windows, network, scorer.screen)
    count = network.layout.windows * rows * columns
    with graph.stage("features"):
        views = graph.op("Reshape", views, [-1, count, network.shapes[-1][0]])
    coarse = add_nearest_mode(graph, views, scorer.coarse, torch.zeros(count, 0))
    with graph.stage("result"):
        coarse = graph.op("Reshape", coarse, [-1, count])
    patches = _add_selected(graph, selected, selected_count(network), extractor, scorer)
    return patches._replace(shallow=views, coarse=coarse)


def _with_early_exit(graph: Builder, windows: str, extractor: FeatureExtractor, scorer: Scorer) -> Patches:
    assert scorer.early_exit
    network, depth = extractor.network, extractor.network.shapes[-1][0]
    selected, shallow, whole = add_early_exit(graph, windows, network, scorer.early_exit)
    with graph.stage("features"):
        shallow = add_inspected(graph, shallow, extractor, depth)
        whole = graph.op(
            "ReduceMean", graph.op("Reshape", whole, [-1, network.layout.windows, depth]), axes=[1]
        )
    patches = _add_selected(graph, selected, deep_count(network), extractor, scorer)
    return patches._replace(shallow=shallow, whole=whole)


def _add_selected(
    graph: Builder, selected: Selected, each: int, extractor: FeatureExtractor, scorer: Scorer
) -> Patches:
    """`each` patches of every window were selected."""
    network, windows = extractor.network, extractor.network.layout.windows
    features, cells, fading, screened = selected
    count = each * windows
    if windows > 1:
        with graph.stage("features"):
            starts = torch.arange(windows)[:, None] * (len(network.places) // windows)
            cells = graph.op("Add", graph.op("Reshape", cells, [-1, windows, each]), starts)
            cells, fading = (graph.op("Reshape", part, [-1, count]) for part in (cells, fading))
            features = graph.op("Reshape", features, [-1, count, network.shapes[-1][0]])
            screened = graph.op("Reshape", screened, [-1, len(network.places)])
    rows = add_projector(graph, features, scorer, network.places, cells=cells)
    distances = add_distances(graph, rows, scorer)
    with graph.stage("result"):
        own, weights = graph.op("GatherElements", screened, cells, axis=1), fading
        if scorer.screen:
            weights = graph.op("Mul", fading, graph.op("Pow", own, SCREEN_POWER))
        deep = graph.op("Mul", graph.op("Reshape", distances, [-1, count]), weights)
        if scorer.lesson:
            deep = add_lesson(graph, rows, deep, cells, count, extractor, scorer)
        total = graph.op("Add", graph.op("ReduceSum", graph.op("Mul", own, fading), [1]), 1e-6)
        gain = graph.op("Div", graph.op("ReduceSum", deep, [1]), total)
        screened = graph.op("Min", graph.op("Mul", screened, gain), graph.op("ReduceMax", deep, axes=[1]))
        rest = graph.op(
            "Mul", graph.op("GatherElements", screened, cells, axis=1), graph.op("Sub", 1.0, fading)
        )
        blended = graph.op("ScatterElements", screened, cells, graph.op("Add", deep, rest), axis=1)
        return Patches(deep, add_inspected(graph, blended, extractor), count, weights)


def add_inspected(graph: Builder, cells: str, extractor: FeatureExtractor, *depth: int) -> str:
    """The cells of all windows to the inspected patches of each frame, [N,P,*depth]."""
    total = len(extractor.network.places)
    cells = graph.op("Reshape", cells, [-1, total, *depth])
    return (
        cells
        if extractor.inspected_cells.equal(torch.arange(total))
        else graph.op("Gather", cells, extractor.inspected_cells, axis=1)
    )
