"""Models that train in a moment: timm's test-sized encoders with seeded random weights."""

import dataclasses

import timm
import torch
from safetensors.torch import save_file

from normocc.train.recipe import PRESETS, make_recipe
from normocc.train.training import train

CNN, VIT = "test_resnet", "test_vit"
_FEW_MODES = {"mean_modes": 16, "rare_modes": 48, "patches": 20, "screen_modes": 256, "least_deep": 32}
RECIPES = {
    "default": dataclasses.replace(
        PRESETS["default"], encoder=VIT, blocks=5, **_FEW_MODES | {"patches": 72}, coarse_patches=6
    ),
    "fast": make_recipe("fast", encoder=CNN, position=1.5, **_FEW_MODES),
    "paper": dataclasses.replace(PRESETS["paper"], encoder=CNN, epochs=5),
    "paper-occ": dataclasses.replace(PRESETS["paper-occ"], encoder=CNN, epochs=5),
    "paper-online": dataclasses.replace(PRESETS["paper-online"], encoder=CNN),
}


def write_weights(name, folder):
    """Every norm and bias is moved off its initial value, so that a fold which forgets one shows."""
    path = folder / f"{name}.safetensors"
    if not path.exists():
        torch.manual_seed(0)
        state = timm.create_model(name).state_dict()
        for key, value in state.items():
            if value.ndim == 1 and value.is_floating_point():
                value += (
                    0.3 * torch.rand_like(value)
                    if key.endswith(("weight", "var", "gamma"))
                    else 0.05 * torch.randn_like(value)
                )
        save_file(state, path)
    return path


def train_tiny(preset, good, scratch, changes=None, **options):
    recipe = dataclasses.replace(RECIPES[preset], **(changes or {}))
    return train(good, recipe, weights=write_weights(recipe.encoder, scratch), **options)
