"""The paper's training: Adam on a 1x1 projector, from mini-batches or from moments.

The loss has its exact minimum at the collapse W = 0, b = c. The method works because training
stops early, so both solvers take the paper's number of steps and neither solves for the optimum.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from normocc.runtime._cli.console import progress
from normocc.train._model.encoders import concatenate
from normocc.train._model.head import Head
from normocc.train.paper.moments import Moments
from normocc.train.recipe import Recipe

RADIUS = 1e-5


class Projector:
    """`z = W f + b` and its optimiser, on the device of `center`."""

    def __init__(self, recipe: Recipe, center: Tensor) -> None:
        size = len(center)
        generator = torch.Generator().manual_seed(recipe.seed + 1)  # Not the centre's own stream.

        def initial(*shape: int) -> Tensor:
            # As PyTorch starts a convolution: uniform within 1 / sqrt(inputs).
            values = (2 * torch.rand(shape, generator=generator) - 1) / math.sqrt(size)
            return values.to(center.device).requires_grad_()

        self.center, self.weight, self.bias = center, initial(size, size), initial(size)
        self.optimizer = torch.optim.Adam(
            [self.weight, self.bias], recipe.learning_rate, weight_decay=recipe.weight_decay, fused=True
        )

    def backward_on_features(self, features: Tensor) -> None:
        """Set the gradients of the hinge loss, averaged over the patches of `features` [...,D]."""
        self.optimizer.zero_grad()
        patches = features.flatten(0, -2)
        with torch.enable_grad():
            for rows in patches.split(8192):  # The same sum, in bounded memory.
                squared = (torch.addmm(self.bias - self.center, rows, self.weight.T)).square().sum(1)
                ((squared - RADIUS**2).clamp(min=0).sum() / len(patches)).backward()

    @torch.no_grad()
    def backward_on_moments(self, mean: Tensor, covariance: Tensor) -> None:
        """Set the same gradients from the features' mean [D] and covariance [D,D].

        With so small a radius the hinge is always active, and the loss is
        `trace(W S W^T) + |W m + b - c|^2`.
        """
        residual = self.weight @ mean + self.bias - self.center
        self.weight.grad = torch.addmm(torch.outer(residual, mean), self.weight, covariance, beta=2, alpha=2)
        self.bias.grad = 2 * residual

    def learn(self, features: Tensor) -> None:
        """One step on one mini-batch of features [...,D]."""
        self.backward_on_features(features)
        self.optimizer.step()

    def head(self) -> Head:
        return Head(self.weight.detach().clone(), self.bias.detach().clone()[None], self.center)

    def state(self) -> dict[str, Tensor]:
        """What `restore` needs, besides the head, to take the very next step."""
        states = self.optimizer.state_dict()["state"]
        return {
            f"adam.{index}.{key}": value.clone() for index in states for key, value in states[index].items()
        }

    @torch.no_grad()
    def restore(self, head: Head, state: dict[str, Tensor]) -> None:
        self.weight.copy_(head.weight)
        self.bias.copy_(head.biases[0])
        saved = self.optimizer.state_dict()
        for name, value in state.items():
            if name.startswith("adam."):
                _, index, key = name.split(".")
                saved["state"].setdefault(int(index), {})[key] = value.clone()
        self.optimizer.load_state_dict(saved)


def learn_from_maps(projector: Projector, maps: list[Tensor]) -> None:
    """One step on an encoder's maps [N,C,h,w], by the cheaper of two ways to the same gradient."""
    patches = maps[-1][:, 0].numel()
    if 2 * patches <= len(projector.center):
        projector.learn(concatenate(maps))
    else:
        moments = Moments.of(maps)
        projector.backward_on_moments(moments.mean, moments.covariance)
        projector.optimizer.step()


def step_count(recipe: Recipe, images: int) -> int:
    return recipe.epochs * math.ceil(images / recipe.batch_size)


def mini_batches(recipe: Recipe, images: int) -> Iterator[list[int]]:
    """The image numbers of each step, shuffled anew every epoch."""
    generator = torch.Generator().manual_seed(recipe.seed)
    for _ in range(recipe.epochs):
        for batch in torch.randperm(images, generator=generator).split(recipe.batch_size):
            yield batch.tolist()


def solve_from_moments(recipe: Recipe, center: Tensor, moments: Moments, images: int | None = None) -> Head:
    """Take the paper's steps, each on the whole set's gradient. With tiles, `images` counts the frames."""
    projector = Projector(recipe, center)
    mean, covariance = moments.mean.to(center.device), moments.covariance.to(center.device)
    for _ in progress(range(step_count(recipe, images or moments.images)), "Fitting", unit="step"):
        projector.backward_on_moments(mean, covariance)
        projector.optimizer.step()
    return projector.head()
