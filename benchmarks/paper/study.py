"""What one run of the paper's tables shares: its options, data sets, encoders and cache."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from normocc.benchmarks.paper.cache import Cache
from normocc.benchmarks.paper.features import Features
from normocc.benchmarks.paper.tasks import DataSet, Task
from normocc.benchmarks.paper.trial import Accuracy, Trial
from normocc.runtime import NormoccError
from normocc.runtime._imaging.resize import Size
from normocc.train.recipe import make_recipe
from normocc.train.training import make_network

log = logging.getLogger("normocc")

# How far a score from stored features may be from the FP32 graph's, by the precision of the encoding.
_TOLERANCES = {"fp32": 0.005, "fp16": 0.05, "bf16": 0.1}


@dataclass
class Study:
    data: list[DataSet]
    cache: Cache
    device: torch.device
    encoders: Mapping[str, Path | None] = field(default_factory=dict)
    """timm names, each with its weights file if it has one. Empty means each preset's own encoder."""
    size: Size | None = None
    epochs: int | None = None
    bf16: bool = False
    through_graph: bool = False
    _features: dict[tuple[str, str], Features] = field(default_factory=dict)
    _tasks: dict[tuple[int, str], Task] = field(default_factory=dict)

    @property
    def unreadable(self) -> set[Path]:
        return {path for features in self._features.values() for path in features.unreadable}

    def encoder_names(self, preset: str) -> list[str]:
        return list(self.encoders) or [make_recipe(preset).encoder]

    def trial(self, task: Task, preset: str, encoder: str, linear: bool = False, **changes: Any) -> Trial:
        """A variant of `preset` on `task`, whose images are encoded now unless they already were."""
        epochs = None if preset == "paper-online" else self.epochs
        recipe = make_recipe(preset, encoder=encoder, epochs=epochs, **changes)
        if (encoder, recipe.features) not in self._features:
            # The paper's layout is the same for frames of any size.
            network = make_network(recipe, (1, 1), weights=self.encoders.get(encoder), size=self.size)
            self._features[encoder, recipe.features] = Features(network, self.cache, self.device, self.bf16)
        features = self._features[encoder, recipe.features]
        if (id(task), features.key) not in self._tasks:
            self._tasks[id(task), features.key] = features.prepare(task)
        return Trial(features, self._tasks[id(task), features.key], recipe, linear)

    def accuracy(self, task: Task, preset: str, encoder: str, **variant: Any) -> Accuracy:
        trial = self.trial(task, preset, encoder, **variant)
        accuracy = trial.accuracy(self.through_graph and not trial.linear)
        details = "".join(f", {name} {value}" for name, value in variant.items())
        log.info("%s, %s%s: image AUROC %.1f", task.name, encoder, details, 100 * accuracy.image)
        return accuracy

    def check_graph(self, task: Task, preset: str, encoder: str) -> float:
        """Export one fit, and fail unless `Detector` gives the scores that the table is made of."""
        trial = self.trial(task, preset, encoder)
        error, limit = trial.graph_error(), _TOLERANCES[trial.features.precision]
        if not error <= limit:
            raise NormoccError(
                f"{task.name}, {encoder}: the exported graph's scores differ from the table's by {error:.1%} "
                f"(limit {limit:.1%}). Leave out --bf16, or add --through-graph."
            )
        return error
