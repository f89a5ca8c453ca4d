"""Generated parts, and quicker forms of the presets on their real encoders."""

import dataclasses

import cv2
import numpy as np
import torch
from PIL import Image

from normocc.benchmarks.demo.parts import draw_part
from normocc.export import export
from normocc.runtime import Detector
from normocc.train import PRESETS, make_recipe
from normocc.train._fit.held_out import HeldOut

SIZE = (288, 224)
# Fewer patches and modes than the presets have, to keep the suite quick.
DEFAULT = dataclasses.replace(
    PRESETS["default"], patches=320, mean_modes=256, rare_modes=768, screen_modes=512
)
FAST = dataclasses.replace(PRESETS["fast"], mean_modes=128, rare_modes=384)
CNN = make_recipe("fast", encoder="resnet18.a1_in1k", mean_modes=128, rare_modes=384)
FORMAT_2 = {"coarse_patches": 0, "deep_share": 0.23, "least_deep": 32}
"""What makes a recipe one with an early exit, as the presets of format 2 were."""


def serve(model, folder, precision="fp32", **options):
    export(model, folder / f"{precision}.onnx", precision, **options)
    return Detector(folder / f"{precision}.onnx", "cpu")


def held_out(logs, embeddings, first_group=0):
    """Of distinct parts that have not moved."""
    zeros = torch.zeros(len(logs))
    groups = first_group + torch.arange(len(logs))
    return HeldOut(
        logs.float(), embeddings, groups, zeros.bool(), zeros, zeros[:, None], zeros[:, None, None]
    )


def new_part(seed):
    return draw_part(np.random.default_rng(1000 + seed), SIZE)[0]


def save_all(folder, frames):
    folder.mkdir()
    for index, frame in enumerate(frames):
        Image.fromarray(frame).save(folder / f"{index}.png", compress_level=1)
    return folder


def part(seed, size=(120, 96)):
    return draw_part(np.random.default_rng(seed), size)[0]


def on_a_table(seed):
    frame = np.random.default_rng(seed).normal(45, 1.5, (240, 320, 3)).astype(np.uint8)
    frame[100:196, 150:270] = part(seed)
    return frame


def on_a_belt(seed):
    generator, frame = np.random.default_rng(seed), np.full((192, 240, 3), (38, 62, 105), np.uint8)
    cv2.circle(frame, generator.integers((100, 80), (140, 112)).tolist(), 60, (250, 120, 10), -1, cv2.LINE_AA)
    return np.clip(frame + generator.normal(0, 3, frame.shape), 0, 255).astype(np.uint8)
