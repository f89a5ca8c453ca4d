"""What the screen knows of a patch: its Gabor energies and its colour, which cost next to nothing."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from normocc.train._model.constants import BLACK_LEVEL, ENERGY_FLOOR, ENVELOPE, LEAST_ENVELOPE

_PERIODS = (0.25, 0.5, 1.0)  # In patches: from a hairline to a step across the whole of one.
_ANGLES = 6
ENERGIES = len(_PERIODS) * _ANGLES


def gabor_filters(side: int) -> Tensor:
    """float32 [2 * ENERGIES, 1, k, k] for patches of `side` pixels: the even filters, then the odd ones.

    Each is a patch and a half wide, sums to 0 and has a norm of 1.
    """
    steps = torch.arange(3 * (side // 2), dtype=torch.float64)
    y, x = torch.meshgrid(steps - steps.mean(), steps - steps.mean(), indexing="ij")
    periods = side * torch.tensor(_PERIODS).view(-1, 1, 1, 1)
    angles = math.pi / _ANGLES * torch.arange(_ANGLES).view(-1, 1, 1)
    sigmas = (ENVELOPE * periods).clamp(min=LEAST_ENVELOPE * side)
    envelopes = torch.exp(-(x**2 + y**2) / (2 * sigmas**2))
    phases = 2 * math.pi * (x * angles.cos() + y * angles.sin()) / periods
    filters = envelopes * torch.stack([phases.cos(), phases.sin()])
    filters -= envelopes * filters.sum((-2, -1), keepdim=True) / envelopes.sum((-2, -1), keepdim=True)
    return (filters / filters.norm(dim=(-2, -1), keepdim=True)).flatten(0, 2)[:, None].float()


def textures(windows: Tensor, side: int) -> Tensor:
    """Windows [B,h,w,3], from 0 to 255, to float32 [B, patches, ENERGIES + 3].

    An energy hardly changes as an edge moves within the patch, so few examples cover a good part. Roots
    even out a sensor's noise, and keep strong edges from drowning faint ones.
    """
    planes, half = windows.permute(0, 3, 1, 2).float(), side // 2
    grey = F.pad((planes.mean(1, keepdim=True) + BLACK_LEVEL).sqrt(), (half,) * 4, "replicate")
    squares = F.avg_pool2d(F.conv2d(grey, gabor_filters(side), stride=half).square(), 2)
    energies = (squares.unflatten(1, (2, ENERGIES)).sum(1) + ENERGY_FLOOR) ** 0.25
    colours = (F.avg_pool2d(planes, side) + BLACK_LEVEL).sqrt()
    return torch.cat([energies, colours], 1).flatten(2).mT
