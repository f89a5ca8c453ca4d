"""Finding an encoder's pretrained weights, from the hub or from a local file."""

from contextlib import suppress
from typing import Any

import timm
import torch
from huggingface_hub import hf_hub_download
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file
from torch import Tensor, nn

from normocc.runtime.errors import ModelError, NormoccError
from normocc.runtime.files import PathLike
from normocc.train.recipe import DINOV2_SMALL, Recipe

_FROM_THE_MAKERS = {DINOV2_SMALL: "facebook/dinov2-small", "vit_base_patch14_dinov2": "facebook/dinov2-base"}
_DINOV2_NAMES = {
    "embeddings.cls_token": "cls_token",
    "embeddings.position_embeddings": "pos_embed",
    "embeddings.patch_embeddings.projection.": "patch_embed.proj.",
    "encoder.layer.": "blocks.",
    "attention.output.dense.": "attn.proj.",
    "layer_scale1.lambda1": "ls1.gamma",
    "layer_scale2.lambda1": "ls2.gamma",
    "layernorm.": "norm.",
}


def create_model(name: str, **options: Any) -> Any:
    """A timm model with random weights."""
    try:
        known = timm.is_model(name) and timm.models.get_pretrained_cfg(name) is not None
    except RuntimeError:  # An unknown tag after the dot.
        known = False
    if not known:
        raise NormoccError(f"timm has no encoder named {name!r}. See timm.list_models(pretrained=True).")
    try:
        return timm.create_model(name, **options).eval()
    except (RuntimeError, TypeError, AssertionError, IndexError) as error:
        raise NormoccError(f"{name} cannot serve as an encoder ({error}). Choose a CNN or DINOv2.") from error


def for_weights(recipe: Recipe, weights: PathLike | None) -> Recipe:
    """`fast` takes ResNet-18's weights without being told their architecture, as released scripts expect."""
    if weights and (recipe.preset, recipe.encoder) == ("fast", DINOV2_SMALL):
        # Loading the weights says what is wrong with a file that cannot be read.
        with suppress(OSError, SafetensorError), safe_open(weights, "pt") as file:
            if "layer1.0.conv1.weight" in file.keys():  # noqa: SIM118
                return recipe.with_encoder("resnet18.a1_in1k")
    return recipe


def pretrained_state(name: str, weights: PathLike | None) -> dict[str, Tensor]:
    """The whole model's weights under timm's names."""
    if weights is None:
        try:
            if not (repository := _FROM_THE_MAKERS.get(name.partition(".")[0])):
                return dict(timm.create_model(name, pretrained=True).state_dict())
            weights = hf_hub_download(repository, "model.safetensors")
        except Exception as error:  # The hub's client raises its transport's own types.
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            raise NormoccError(
                f"The weights of {name} did not download ({cause}). "
                "Check the network, or pass a local copy with --weights FILE."
            ) from error
    try:
        state = load_file(weights)
    except (OSError, SafetensorError) as error:
        raise ModelError(
            f"{weights}: cannot be read as safetensors ({error}). Give the encoder's model.safetensors; "
            "pickled .pth and .bin files are not loaded."
        ) from error
    return _rename_dinov2(state) if "embeddings.cls_token" in state else state


def _rename_dinov2(state: dict[str, Tensor]) -> dict[str, Tensor]:
    """From Hugging Face's names, with query, key and value apart, to timm's."""
    renamed = {}
    for key, value in state.items():
        if ".attention.query." in key:
            value = torch.cat([state[key.replace("query", part)] for part in ("query", "key", "value")])
            key = key.replace("attention.attention.query", "attn.qkv")
        for old, new in _DINOV2_NAMES.items():
            key = key.replace(old, new)
        renamed[key] = value
    return renamed


def load_state(model: nn.Module, state: dict[str, Tensor], source: str) -> None:
    """Load every weight that `model` has. `state` may hold more: the layers that were cut off."""
    wanted = model.state_dict()
    # timm's feature wrappers flatten the first level of nesting: `stages.0.x` becomes `stages_0.x`.
    # Those that use hooks hold the model as `body`.
    offered = {key.replace(".", "_", 1): value for key, value in state.items()}
    offered |= {f"body.{key}": value for key, value in state.items()} | state
    for key, value in wanted.items():
        if key.endswith("num_batches_tracked"):
            continue
        if key not in offered or offered[key].shape != value.shape:
            raise ModelError(
                f"{source}: these weights do not fit the encoder ({key} is missing or has another shape). "
                "Name their architecture with --encoder."
            )
        wanted[key] = offered[key]
    model.load_state_dict(wanted)
