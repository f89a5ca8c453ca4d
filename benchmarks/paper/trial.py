"""One cell of a table: one recipe fitted to one task from stored features, and scored."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from normocc.benchmarks.paper.cache import Tensors, fingerprint
from normocc.benchmarks.paper.features import Features
from normocc.benchmarks.paper.graph import Output, exported_detector, fused_distances
from normocc.benchmarks.paper.tasks import Picture, Task
from normocc.benchmarks.quality.metrics import PixelMetrics, auroc
from normocc.runtime import ImageError
from normocc.runtime._cli.console import progress
from normocc.runtime._imaging.images import read_mask
from normocc.runtime._imaging.resize import resize
from normocc.train._fit.threshold import pick_threshold
from normocc.train._model.encoders import concatenate
from normocc.train._model.head import Head, image_scores
from normocc.train._model.network import Network
from normocc.train.checkpoint import Model
from normocc.train.paper.center import make_center
from normocc.train.paper.moments import Moments
from normocc.train.paper.projector import (
    Projector,
    learn_from_maps,
    mini_batches,
    solve_from_moments,
    step_count,
)
from normocc.train.recipe import Recipe

_FIT_FIELDS = (
    "solver",
    "center",
    "center_norm",
    "seed",
    "batch_size",
    "epochs",
    "learning_rate",
    "weight_decay",
)
_CHECKED_IMAGES = 8


@dataclass(frozen=True)
class Accuracy:
    """AUROC from 0 to 1. `pixel` is None without masks or maps."""

    image: float
    pixel: float | None


@dataclass(frozen=True)
class Trial:
    """`task` comes from `features.prepare`. Every training image is fitted, as AUROC needs no threshold."""

    features: Features
    task: Task
    recipe: Recipe
    linear: bool = False
    """Average each image's features into one vector before the projector."""

    @cached_property
    def head(self) -> Head:
        return Head(**self.features.cache.get("heads", self._head_key, lambda: vars(self._fit())))

    def accuracy(self, through_graph: bool = False) -> Accuracy:
        """From stored features, or by sending every test image through the exported graph."""
        measured = self._measured(through_graph)
        scores, anomalous = measured["scores"].numpy(), self.task.anomalous
        image, pixel = auroc(scores[~anomalous], scores[anomalous]), float(measured["pixel_auroc"])
        assert image is not None
        return Accuracy(image, None if math.isnan(pixel) else pixel)

    def scores(self) -> Tensor:
        """Each test image's score from stored features, float32 [N]."""
        return self._measured(False)["scores"]

    def graph_error(self) -> float:
        """The worst relative difference from the exported graph's score, on a few test images."""
        chosen = np.unique(np.linspace(0, len(self.task.test) - 1, _CHECKED_IMAGES).astype(int))

        def compute() -> Tensors:
            outputs = self._graph_outputs([self.task.test[index].picture for index in chosen])
            return {"scores": torch.tensor([score for score, _ in outputs])}

        exported = self.features.cache.get("checks", self._test_key, compute)["scores"]
        return float((self.scores()[chosen] / exported - 1).abs().max())

    def projections(self) -> NDArray[np.float32]:
        """Each test image's `z = W f + b`, [N,D]; with patches, that of the one farthest from the centre."""
        head, rows = self.head, []
        for maps in self.features.batches(self.task.test_pictures):
            patches = concatenate(maps).flatten(1, 2).cpu()
            farthest = patches[torch.arange(len(patches)), head.distances(patches).argmax(1)]
            rows.append(farthest @ head.weight.T + head.biases[0])
        return torch.cat(rows).numpy()

    @property
    def _vectors(self) -> bool:
        return self.linear or self.recipe.features == "pooled"

    @property
    def _network(self) -> Network:
        return replace(self.features.network, recipe=self.recipe)

    @cached_property
    def _train_key(self) -> str:
        return fingerprint(self.features.key, [picture.digest for picture in self.task.train])

    @property
    def _head_key(self) -> str:
        return fingerprint(
            self._train_key, self._vectors, [getattr(self.recipe, name) for name in _FIT_FIELDS]
        )

    @cached_property
    def _test_key(self) -> str:
        cases = [
            (case.picture.digest, case.anomalous, case.mask and case.mask.digest) for case in self.task.test
        ]
        recipe = self.recipe
        return fingerprint(self._head_key, cases, recipe.top_patches, recipe.rank_decay, recipe.smoothing)

    def _fit(self) -> Head:
        features, recipe, train = self.features, self.recipe, self.task.train
        mean = features.averaged(train).mean(0) if recipe.center == "mean" else None
        center = make_center(recipe, features.network.dimensions, mean).to(features.device)
        if recipe.solver == "moments" and not self._vectors:
            return solve_from_moments(recipe, center, self._moments())
        projector = Projector(recipe, center)
        if recipe.solver == "online":
            for picture in progress(train, "Learning"):
                learn_from_maps(projector, features.maps([picture]))
            return projector.head()
        # The paper's literal loop. On one vector an image, it costs less than a D^3 step from moments.
        vectors = features.averaged(train) if self._vectors else None
        for batch in progress(
            mini_batches(recipe, len(train)), "Fitting", step_count(recipe, len(train)), "step"
        ):
            pictures = [train[index] for index in batch]
            projector.learn(concatenate(features.maps(pictures)) if vectors is None else vectors[batch])
        return projector.head()

    def _moments(self) -> Moments:
        def compute() -> Tensors:
            parts = map(Moments.of, self.features.batches(self.task.train))
            total = sum(parts, next(parts))
            return {"first": total.first, "second": total.second}

        return Moments(len(self.task.train), **self.features.cache.get("moments", self._train_key, compute))

    def _measured(self, through_graph: bool) -> Tensors:
        outputs = self._graph_outputs if through_graph else self._stored_outputs
        key = fingerprint(self._test_key, through_graph)
        return self.features.cache.get("scores", key, lambda: self._measure(outputs(self.task.test_pictures)))

    def _measure(self, outputs: Iterable[Output]) -> Tensors:
        """As in the paper, pixels count within the crop alone, at the input's resolution."""
        left, top, right, bottom = self.features.network.layout.box
        crop = np.s_[top:bottom, left:right]
        pixels = PixelMetrics() if any(case.mask for case in self.task.test) and not self._vectors else None
        scores = []
        for case, (score, anomaly_map) in zip(self.task.test, outputs, strict=True):
            scores.append(score)
            if pixels and anomaly_map is not None and (case.mask or not case.anomalous):
                pixels.add(anomaly_map[crop], self._mask(case.mask)[crop] if case.mask else None)
        if not np.isfinite(scores).all():
            raise ImageError(
                f"{self.task.name}: some scores are NaN or infinite. Check the encoder's weights."
            )
        pixel = pixels.auroc() if pixels else None
        return {
            "scores": torch.tensor(scores),
            "pixel_auroc": torch.tensor(math.nan if pixel is None else pixel),
        }

    def _mask(self, mask: Picture) -> NDArray[np.bool_]:
        assert isinstance(mask.source, Path)
        return resize(read_mask(mask.source) * np.uint8(255), self.features.network.layout.size) > 127

    def _stored_outputs(self, pictures: Sequence[Picture]) -> Iterator[Output]:
        if self._vectors:
            scores = self.head.distances(self.features.averaged(pictures).cpu())
            yield from ((score, None) for score in scores.tolist())
            return
        network = self._network
        shapes = self.features.network.shapes
        for distances in fused_distances(self.head, shapes, self.features.batches(pictures)):
            scores, maps = image_scores(distances, self.recipe), network.maps(distances)
            yield from zip(scores.tolist(), maps.numpy(), strict=True)

    def _graph_outputs(self, pictures: Sequence[Picture]) -> Iterator[Output]:
        network, train = self._network, self.task.train
        samples = np.stack([self.features.pixels(picture) for picture in train[:2]])
        # A graph must carry a threshold. This one is thrown away, and no verdict of it is used.
        fitted: Tensor = network.score(self.head, list(samples))[0]
        threshold = pick_threshold(fitted, self.recipe.false_alarm_rate)
        size = network.layout.size
        model = Model(network, self.head, threshold, fitted, len(train), size, torch.from_numpy(samples))
        with exported_detector(model) as detector:
            for picture in progress(pictures, "Scoring through the graph"):
                result = detector(self.features.pixels(picture))
                yield result.score, result.graph_map
