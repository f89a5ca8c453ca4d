"""Choosing patches in the graph. `train/_model/selection.py` is its plain form."""

from typing import NamedTuple

from normocc.export._building.builder import Builder
from normocc.train._model.network import Network
from normocc.train._model.selection import UNUSED, used_cells


class Selected(NamedTuple):
    """Tensors for B windows of p patches, of which m went on."""

    features: str
    """[B,m,D]."""
    cells: str
    """int64 [B,m]."""
    weights: str
    """[B,m]."""
    screen_distances: str
    """[B,p]."""


def add_priorities(graph: Builder, screened: str, network: Network) -> str:
    """Distances [B,p] at the screen to priorities [B,p]."""
    (_, rows, columns), used = network.shapes[-1], used_cells(network)
    grid = graph.op("Reshape", screened, [-1, 1, rows, columns])
    priority = graph.op("Add", grid, graph.op("AveragePool", grid, kernel_shape=[3, 3], pads=[1] * 4))
    if not used.all():
        priority = graph.op("Add", graph.op("Reshape", priority, [-1, *used.shape]), UNUSED * ~used)
    return graph.op("Reshape", priority, [-1, rows * columns])
