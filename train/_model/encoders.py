"""Frozen encoders. Each turns windows of pixels into feature maps, coarse to fine."""

from typing import Any

import torch
import torch.nn.functional as F
from timm.models import VisionTransformer
from torch import Tensor, nn

from normocc.runtime._imaging.resize import Size
from normocc.runtime.errors import NormoccError
from normocc.runtime.files import PathLike
from normocc.train._model.weights import create_model, for_weights, load_state, pretrained_state
from normocc.train.recipe import Recipe

FIRST_BLOCK = 2
"""`Recipe.first_block`, unless a preset sets it."""
_COARSEST_STRIDE = 16  # Coarser maps of a CNN tell classes apart, and no longer show a small defect.


class Encoder(nn.Module):
    """Called on uint8 [N,H,W,3]; gives float [N,C,h,w] maps, each grid a whole multiple of the one before."""

    stride = _COARSEST_STRIDE
    mean: Tensor
    std: Tensor

    def __init__(self, net: Any) -> None:
        super().__init__()
        self.net = net
        for name in ("mean", "std"):
            self.register_buffer(name, 255 * torch.tensor(net.pretrained_cfg[name]).view(1, 3, 1, 1))
        self.eval().requires_grad_(False)

    def forward(self, windows: Tensor) -> list[Tensor]:
        return self.features(self.normalise(windows))

    def normalise(self, windows: Tensor) -> Tensor:
        return (windows.permute(0, 3, 1, 2).float() - self.mean) / self.std

    def features(self, normalised: Tensor) -> list[Tensor]:
        raise NotImplementedError

    def set_window(self, window: Size) -> None:
        """Fix the input size, for an encoder whose weights depend on it."""


class ScalesEncoder(Encoder):
    """The paper's features: a CNN's maps at strides 16, 8 and 4."""

    def features(self, normalised: Tensor) -> list[Tensor]:
        maps = list(self.net(normalised))[::-1]
        for index in range(1, len(maps)):
            coarse, fine = ([int(side) for side in maps[i].shape[2:]] for i in (index - 1, index))
            nested = [max(1, round(b / a)) * a for a, b in zip(coarse, fine, strict=True)]
            if nested != fine:  # Unpadded convolutions, as in Inception, give grids that do not nest.
                maps[index] = F.interpolate(maps[index], nested)
        return maps


class MergedEncoder(ScalesEncoder):
    """A CNN's maps at strides 16 and 8 on the coarser grid, each cell averaged with its neighbours."""

    def __init__(self, net: Any, fine_weight: float = 1.0) -> None:
        super().__init__(net)
        self._fine_weight = fine_weight

    def features(self, normalised: Tensor) -> list[Tensor]:
        maps = super().features(normalised)
        rows, columns = (int(side) for side in maps[0].shape[2:])
        merged = []
        for each in maps:
            factor = (int(each.shape[2]) // rows, int(each.shape[3]) // columns)
            smooth = F.avg_pool2d(each, 3, 1, 1, count_include_pad=False)
            merged.append(smooth if factor == (1, 1) else F.avg_pool2d(smooth, factor))
        if self._fine_weight != 1:
            merged[-1] = merged[-1] * self._fine_weight
        return [torch.cat(merged, 1)]


class PooledEncoder(Encoder):
    """The penultimate layer: one vector an image, as a 1x1 map."""

    def features(self, normalised: Tensor) -> list[Tensor]:
        return [self.net(normalised)[:, :, None, None]]


class TransformerEncoder(Encoder):
    """The mean of a ViT's layer-normed patch tokens, from after `first_block` to the last one kept."""

    def __init__(self, net: Any, blocks: int, first_block: int = FIRST_BLOCK, bands: int = 1) -> None:
        net.blocks, net.norm = net.blocks[:blocks], nn.Identity()
        super().__init__(net)
        self.stride = net.patch_embed.patch_size[0]
        self.first_block = min(first_block, len(net.blocks) - 1)
        self.bands = bands

    def set_window(self, window: Size) -> None:
        self.net.set_input_size(window[::-1])
        self.requires_grad_(False)  # The resampled position embedding is a new parameter.

    def features(self, normalised: Tensor) -> list[Tensor]:
        patches = self.late_tokens(self.early_tokens(normalised)).mean(0)[:, self.net.num_prefix_tokens :]
        return [patches.unflatten(1, self.net.patch_embed.grid_size).permute(0, 3, 1, 2)]

    def early_tokens(self, normalised: Tensor) -> Tensor:
        """Pixels [N,3,H,W] to the tokens [N,T,D] that enter `first_block`."""
        tokens = self.net.norm_pre(self.net._pos_embed(self.net.patch_embed(normalised)))
        blocks, prefix = self.net.blocks[: self.first_block], self.net.num_prefix_tokens
        if self.bands == 1:
            return blocks(tokens)
        into, back = self.band_indices()
        banded = blocks(tokens[:, into].flatten(0, 1)).unflatten(0, (-1, self.bands))
        return torch.cat([banded[:, :, :prefix].mean(1), banded.flatten(1, 2)[:, back]], 1)

    def band_indices(self) -> tuple[Tensor, Tensor]:
        """int64 [bands,t]: the tokens of each band, the class token first. And [p]: each patch among those.

        Bands are equal runs of the patches in reading order, and overlap a little if they do not divide.
        """
        patches, prefix = self.net.patch_embed.num_patches, self.net.num_prefix_tokens
        length, cells = -(-patches // self.bands), torch.arange(patches)
        starts = (length * torch.arange(self.bands)).clamp(max=patches - length)
        own = prefix + starts[:, None] + torch.arange(length)
        band = cells // length
        back = band * (prefix + length) + prefix + cells - starts[band]
        return torch.cat([torch.arange(prefix).expand(self.bands, -1), own], 1), back

    def late_tokens(self, tokens: Tensor) -> Tensor:
        """From those to the normed tokens after each further block, [L,N,T,D]."""
        normed = []
        for block in self.net.blocks[self.first_block :]:
            tokens = block(tokens)
            normed.append(self.layer_norm(tokens))
        return torch.stack(normed)

    def layer_norm(self, tokens: Tensor) -> Tensor:
        return F.layer_norm(tokens, tokens.shape[-1:], eps=self.net.blocks[0].norm1.eps)


def build_encoder(recipe: Recipe) -> Encoder:
    """The recipe's encoder with random weights."""
    name = recipe.encoder
    with torch.device("meta"):
        outline = create_model(name, num_classes=0)
    if isinstance(outline, VisionTransformer) and recipe.features != "pooled":
        net = create_model(name, num_classes=0)
        return TransformerEncoder(net, recipe.blocks, recipe.first_block, recipe.bands)
    if any("Attention" in type(module).__name__ for module in outline.modules()):
        raise NormoccError(f"{name} cannot serve as an encoder for the {recipe.preset} preset. Choose a CNN.")
    if recipe.features == "pooled":
        return PooledEncoder(create_model(name, num_classes=0))
    with torch.device("meta"):
        info = create_model(name, features_only=True).feature_info
    strides = zip(info.out_indices, info.reduction(), strict=True)
    stages = [index for index, stride in strides if stride <= _COARSEST_STRIDE]
    if not stages:
        raise NormoccError(f"{name} has no feature map at stride 16 or finer. Choose another encoder.")
    if recipe.features == "scales":
        return ScalesEncoder(create_model(name, features_only=True, out_indices=stages[-3:]))
    return MergedEncoder(create_model(name, features_only=True, out_indices=stages[-2:]), recipe.fine_weight)


def pretrained_encoder(recipe: Recipe, weights: PathLike | None = None) -> Encoder:
    """The recipe's encoder with weights from a safetensors file, or else from the hub."""
    recipe = for_weights(recipe, weights)
    encoder = build_encoder(recipe)
    load_state(encoder.net, pretrained_state(recipe.encoder, weights), str(weights or recipe.encoder))
    return encoder


def concatenate(maps: list[Tensor]) -> Tensor:
    """Feature maps as the paper joins them: [N,h,w,D] on the finest grid, by nearest upsampling."""
    grid = maps[-1].shape[2:]
    return torch.cat([F.interpolate(each.float(), grid).permute(0, 2, 3, 1) for each in maps], -1)
