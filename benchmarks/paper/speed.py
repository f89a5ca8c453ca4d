"""python -m normocc.benchmarks.paper.speed: what training from moments and the fused graph each save."""

import json
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import perf_counter

import click
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from normocc.benchmarks._research.results import add_results, results_option
from normocc.benchmarks.demo.parts import draw_part
from normocc.benchmarks.paper.graph import exported_detector
from normocc.benchmarks.quality.datasets import read_set
from normocc.benchmarks.quality.evaluation import evaluate
from normocc.benchmarks.report.text import figure, text_table
from normocc.benchmarks.speed.latency import Schedule, clocked, interleave, median
from normocc.export._building.cnn import trace
from normocc.export._building.graph import build_graph
from normocc.export._building.probe import open_graph
from normocc.runtime import NormoccError
from normocc.runtime._cli import params
from normocc.runtime._cli.command import Arguments, Group, command, run
from normocc.runtime._system.conditions import machine_conditions
from normocc.train.checkpoint import Model
from normocc.train.paper.center import make_center
from normocc.train.paper.projector import Projector
from normocc.train.recipe import Recipe, make_recipe
from normocc.train.training import make_network, train

Figures = dict[str, float | None]
_TIMED_EPOCHS = 2


class NaiveModel(nn.Module):
    """The paper's network as written: upsample, concatenate, and one dense 1x1 convolution."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.network, self.head, self.encoder = model.network, model.head, model.network.encoder
        self.down, self.across = map(torch.from_numpy, model.network.map_matrices())
        self.kernel = self.head.weight[:, :, None, None]
        self.bias = self.head.biases[0] - self.head.center
        self.grid = model.network.shapes[-1][1:]

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        left, top, right, bottom = self.network.layout.box
        *coarse, fine = self.encoder(images[:, top:bottom, left:right])
        features = torch.cat([*(F.interpolate(each, self.grid) for each in coarse), fine], 1)
        offsets = F.conv2d(features, self.kernel, self.bias)
        distances = (offsets * offsets).sum(1, keepdim=True).sqrt()
        count = min(self.network.recipe.top_patches, self.grid[0] * self.grid[1])
        score = distances.flatten(1).topk(count).values.mean(1, keepdim=True)
        return score, self.down @ distances @ self.across.T


def time_training(folder: Path, recipe: Recipe, weights: Path | None) -> Figures:
    """Train on a set with each solver on the CPU, and evaluate the first model through its graph."""
    test_set = read_set(folder)

    def timed(variant: Recipe) -> tuple[Model, float]:
        start = perf_counter()
        return train(
            folder / "train" / "good", variant, weights=weights, device="cpu"
        ), perf_counter() - start

    make_network(recipe, (1, 1), weights=weights)  # Keeps a download out of the times.
    model, moments = timed(recipe)
    # Loading and scoring the held-out images happen once, so they are not multiplied with the epochs.
    fixed, short = (timed(replace(recipe, solver="literal", epochs=n))[1] for n in (0, _TIMED_EPOCHS))
    literal = fixed + (short - fixed) * recipe.epochs / _TIMED_EPOCHS
    with exported_detector(model) as detector:
        evaluation = evaluate(detector, test_set)
    if evaluation.failures:
        raise NormoccError(f"{folder}: some test files could not be used, as listed above. Replace them.")
    aurocs = {"image_auroc_percent": evaluation.image_auroc, "pixel_auroc_percent": evaluation.pixel_auroc}
    return {
        **{name: value and 100 * value for name, value in aurocs.items()},
        "moments_seconds": moments,
        f"literal_{_TIMED_EPOCHS}_epochs_seconds": short,
        "literal_extrapolated_seconds": literal,
        "literal_over_moments": literal / moments,
    }


@torch.no_grad()
def time_graphs(recipe: Recipe, weights: Path | None, schedule: Schedule) -> Figures:
    """Time three FP32 graphs in turns on ONNX Runtime's CPU provider, at batch 1."""
    network = make_network(recipe, (1, 1), weights=weights)
    size, (left, top, right, bottom) = network.layout.size, network.layout.box
    frame = draw_part(np.random.default_rng(0), size)[0][None]
    # The projector's values do not change its cost, so it is left as it starts.
    head = Projector(recipe, make_center(recipe, network.dimensions)).head()
    model = Model(network, head, 1.0, torch.ones(1), 0, size, torch.from_numpy(frame))
    planes = torch.from_numpy(frame[:, top:bottom, left:right]).permute(0, 3, 1, 2).contiguous()
    normalised = (planes - network.encoder.mean) / network.encoder.std
    graphs = {
        "fused": (build_graph(model), frame),
        "naive": (trace(NaiveModel(model), torch.from_numpy(frame)), frame),
        "encoder": (trace(network.encoder.net, normalised), normalised.numpy()),
    }
    calls = {
        name: partial(open_graph(graph).run, None, {graph.graph.input[0].name: pixels})
        for name, (graph, pixels) in graphs.items()
    }
    difference = max(
        float(np.abs(fused - naive).max() / naive.max())
        for fused, naive in zip(calls["fused"](), calls["naive"](), strict=True)
    )
    samples = interleave({name: clocked(call) for name, call in calls.items()}, schedule)
    p50 = {name: median(times) for name, times in samples.items()}
    return {
        **{f"{name}_p50_ms": milliseconds for name, milliseconds in p50.items()},
        "naive_over_fused": p50["naive"] / p50["fused"],
        "fused_over_encoder": p50["fused"] / p50["encoder"],
        "difference_ppm": 1e6 * difference,
    }


def _print(figures: Figures, recipe: Recipe, arguments: Arguments) -> int:
    conditions = {"encoder": recipe.encoder, **machine_conditions()}
    if arguments.json:
        print(json.dumps({**figures, "conditions": conditions}))
    else:
        print(f"{recipe.encoder} on {conditions['cpu']}, {conditions['cpu_cores']} cores")
        print(text_table([[name.replace("_", " "), figure(value)] for name, value in figures.items()]))
    add_results(arguments.output, figures)
    return 0


_encoder = click.option("--encoder", metavar="TIMM_NAME", help="default: the paper's")
_weights = click.option("--weights", type=params.PATH, metavar="FILE", help="in place of a download")
_json = click.option("--json", is_flag=True, help="print one JSON object")


@command("training", "training mvtec/bottle --encoder resnet18.a1_in1k")
@click.argument("set", type=params.PATH, metavar="SET_DIR")
@_encoder
@_weights
@_json
@results_option
def _training(arguments: Arguments) -> int:
    """The moments solver against the literal loop. SET_DIR holds train/good and test."""
    recipe = make_recipe("paper", encoder=arguments.encoder)
    return _print(time_training(arguments.set, recipe, arguments.weights), recipe, arguments)


@command("graph", "graph --encoder resnet50.a1_in1k")
@click.option("--seconds", type=params.POSITIVE, default=5.0, help="for each graph (default 5)")
@_encoder
@_weights
@_json
@results_option
def _graph(arguments: Arguments) -> int:
    """The fused graph against a naive export and the bare encoder."""
    recipe = make_recipe("paper", encoder=arguments.encoder)
    return _print(time_graphs(recipe, arguments.weights, Schedule(arguments.seconds)), recipe, arguments)


@click.group(
    "python -m normocc.benchmarks.paper.speed", cls=Group, commands=[_training, _graph], example="graph"
)
def _group() -> None:
    """Time the paper preset's two shortcuts."""


def main(argv: Sequence[str] | None = None) -> int:
    return run(_group, argv)


if __name__ == "__main__":
    sys.exit(main())
