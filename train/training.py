"""The one path from a folder of good images to a model."""

import logging
from dataclasses import replace

import torch

from normocc.runtime.errors import NormoccError
from normocc.runtime.files import PathLike
from normocc.runtime.imaging.resize import Size
from normocc.train.checkpoint import Model
from normocc.train.data import GoodImages, open_good_images, read_roi, warn_of_shapes
from normocc.train.encoders import pretrained_encoder
from normocc.train.layout import plan_layout
from normocc.train.modes.rounds import train_modes
from normocc.train.network import Network
from normocc.train.paper.fitting import train_paper
from normocc.train.recipe import PRESETS, Recipe
from normocc.train.threshold import pick_threshold

log = logging.getLogger("normocc")


def choose_device(name: str) -> torch.device:
    """`cpu`, `cuda`, or for `auto` CUDA when it is there."""
    if name not in ("auto", "cpu", "cuda"):
        raise NormoccError(f"Unknown device {name!r}. Use auto, cpu or cuda.")
    if name == "cuda" and not torch.cuda.is_available():
        raise NormoccError("PyTorch finds no CUDA device. Install the NVIDIA driver, or use --device cpu.")
    return torch.device("cuda" if name != "cpu" and torch.cuda.is_available() else "cpu")


def make_network(
    recipe: Recipe,
    frame_size: Size,
    *,
    weights: PathLike | None = None,
    size: Size | None = None,
    tile: int | None = None,
    roi: PathLike | None = None,
) -> Network:
    """Load the encoder on the CPU and lay it out for frames of `frame_size`."""
    if tile and recipe.features == "pooled":
        raise NormoccError(f"{recipe.preset} gives one score an image, so it has no tiles. Leave out --tile.")
    encoder = pretrained_encoder(recipe, weights)
    layout = plan_layout(frame_size, encoder.stride, recipe.patches, size, tile)
    if size and size != layout.window:
        log.warning(
            "The size is %dx%d, the nearest in whole patches of %d pixels.", *layout.window, encoder.stride
        )
    encoder.set_window(layout.window)
    return Network(recipe, layout, encoder, read_roi(roi, frame_size, layout) if roi else None)


def train(
    good: PathLike | GoodImages,
    recipe: Recipe = PRESETS["default"],
    *,
    weights: PathLike | None = None,
    size: Size | None = None,
    tile: int | None = None,
    roi: PathLike | None = None,
    device: str = "auto",
    keep_suspects: bool = False,
) -> Model:
    """Fit a model to a folder of good images. The options are those of `normocc-train`."""
    chosen = choose_device(device)
    images = good if isinstance(good, GoodImages) else open_good_images(good)
    network = make_network(recipe, images.frame_size, weights=weights, size=size, tile=tile, roi=roi)
    if recipe.solver == "modes" and (recipe.center, recipe.center_norm) != ("normal", 1):
        log.warning(
            "In the %s preset the centre cancels out, so its type and norm change no score.", recipe.preset
        )
    return _fit(network, images, None, chosen, keep_suspects)


def update(
    model: Model, good: PathLike | GoodImages, *, device: str = "auto", keep_suspects: bool = False
) -> Model:
    """A model that knows new good images too, with its threshold set anew. The old images are not needed."""
    chosen = choose_device(device)
    images = good if isinstance(good, GoodImages) else open_good_images(good, least=1)
    warn_of_shapes([images.folder], [images.frame_size], model.frame_size)
    return _fit(model.network, images, model, chosen, keep_suspects)


def with_false_alarm_rate(model: Model, rate: float) -> Model:
    """The same model with the threshold for another rate, from the held-out scores that it keeps."""
    if not 0 < rate < 1:
        raise NormoccError(f"The false-alarm rate is {rate}. Give a share between 0 and 1.")
    if not len(model.held_out):
        raise NormoccError("This model has no held-out scores to set a rate from. Let it learn more frames.")
    network = replace(model.network, recipe=replace(model.network.recipe, false_alarm_rate=rate))
    return replace(model, network=network, threshold=pick_threshold(model.held_out, rate))


@torch.no_grad()
def _fit(
    network: Network, images: GoodImages, old: Model | None, device: torch.device, keep_suspects: bool
) -> Model:
    layout = network.layout
    tiles = f" in {layout.windows} tiles" if layout.windows > 1 else ""
    log.info(
        "Training %s on %d images at %dx%d%s, on %s",
        network.recipe.preset,
        len(images.paths),
        *layout.size,
        tiles,
        device,
    )
    network.encoder.to(device)
    try:
        with torch.backends.cudnn.flags(enabled=True, deterministic=True):
            if network.recipe.solver == "modes":
                return train_modes(network, images, old, keep_suspects)
            return train_paper(network, images, old)
    except RuntimeError as error:
        # On a CPU, PyTorch has no error type of its own for this.
        if isinstance(error, torch.OutOfMemoryError) or "allocate memory" in str(error):
            raise NormoccError(f"Out of memory on {device}. Use a smaller --size or larger tiles.") from error
        raise
    finally:
        network.encoder.cpu()
