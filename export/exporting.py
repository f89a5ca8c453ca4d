"""The one path from a trained model to a verified graph file."""

import logging
from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import onnx
import torch
from numpy.typing import NDArray

from normocc.export.building.builder import count_macs
from normocc.export.building.graph import build_graph
from normocc.export.building.probe import open_graph, run_graph
from normocc.export.precision.calibration import displace, read_calibration, threshold_ratio
from normocc.export.precision.half import to_half
from normocc.export.precision.int8 import to_int8
from normocc.export.verify import (
    IN_CARD,
    Outputs,
    check_frames,
    check_half_range,
    compare,
    compare_quantised,
    make_references,
    pytorch_outputs,
)
from normocc.runtime._console import progress
from normocc.runtime.card import ModelCard
from normocc.runtime.errors import NormoccError
from normocc.runtime.files import PathLike, write_file
from normocc.runtime.imaging.resize import Size, resize
from normocc.train.checkpoint import Model
from normocc.train.data import warn_of_shapes

log = logging.getLogger("normocc")

# How far the graph may be from PyTorch at export, and a backend from the references afterwards.
_TOLERANCES = {"fp32": (0.001, 0.005), "fp16": (0.01, 0.02), "int8": (0.05, 0.10)}
MAX_FRAME_PIXELS = 64_000_000
_BATCH_WINDOWS, _BATCH_PIXELS = 8, 16_000_000


class _Probes(NamedTuple):
    """The frames that a graph is checked on, uint8 [H,W,3] at its input size, and PyTorch's outputs."""

    names: list[str]
    frames: list[NDArray[np.uint8]]
    expected: Outputs


class _Checked(NamedTuple):
    """A graph that has passed its comparison, with what its card must say."""

    graph: onnx.ModelProto
    threshold: float
    outputs: Outputs
    references: Sequence[str]
    """The frames whose `outputs` every backend must reproduce."""


@torch.no_grad()
def export(
    model: Model,
    path: PathLike,
    precision: str = "fp32",
    *,
    calibration: PathLike | None = None,
    frame: Size | None = None,
    threshold: float | None = None,
) -> ModelCard:
    """Write `model` as one ONNX file, unless it fails the comparison with PyTorch.

    `precision` is fp32, fp16, or int8 with a `calibration` folder of good images. `frame` puts
    the resize from that size in the graph. `threshold` is stored in place of the model's.
    """
    if precision not in _TOLERANCES or (precision == "int8") != (calibration is not None):
        raise NormoccError("The precision must be fp32, fp16, or int8 with a folder of calibration images.")
    network = model.network
    size = frame or network.layout.size
    if frame:
        if frame[0] * frame[1] > MAX_FRAME_PIXELS:
            raise NormoccError(
                f"--frame {frame[0]}x{frame[1]} is past the limit of {MAX_FRAME_PIXELS:,} pixels. "
                "Leave it out, and the runtime resizes."
            )
        warn_of_shapes(["--frame"], [frame], model.frame_size)
    named = check_frames(model)
    frames = [resize(each, size) for each in named.values()]
    probes = _Probes(list(named), frames, pytorch_outputs(model, frames))

    full = build_graph(model, frame)
    if calibration is None:
        checked = _in_float(model, full, probes, precision)
    else:
        checked = _in_int8(model, full, probes, read_calibration(calibration, model, size))

    card = ModelCard(
        input_size=size,
        frame_size=model.frame_size,
        threshold=checked.threshold if threshold is None else threshold,
        references=make_references(named, checked.outputs, checked.references),
        tolerance=_TOLERANCES[precision][1],
        precision=precision,
        bit_depth=network.recipe.bit_depth,
        max_batch=max(1, min(_BATCH_WINDOWS // network.layout.windows, _BATCH_PIXELS // (size[0] * size[1]))),
        training={
            **asdict(network.recipe),
            "false_alarm_rate": network.recipe.false_alarm_rate if threshold is None else None,
            "layout": asdict(network.layout),
            "roi": network.roi is not None,
            "images": model.images,
            "held_out": len(model.held_out),
            "macs": count_macs(full),
        },
    )
    metadata = card.to_metadata()
    card = ModelCard.from_metadata(metadata, str(path))  # Never write a card that the runtime would refuse.
    onnx.helper.set_model_props(checked.graph, metadata)
    write_file(path, checked.graph.SerializeToString())
    return card


def _in_float(model: Model, full: onnx.ModelProto, probes: _Probes, precision: str) -> _Checked:
    graph = full
    if precision == "fp16":
        check_half_range(full, probes.frames)
        graph = to_half(full)
    onnx.checker.check_model(graph)
    got = Outputs(*run_graph(open_graph(graph), probes.frames))
    _announce(compare(got, probes.expected, probes.names, model.threshold, _TOLERANCES[precision][0]))
    return _Checked(graph, model.threshold, probes.expected, IN_CARD)


def _in_int8(model: Model, full: onnx.ModelProto, probes: _Probes, good: list[NDArray[np.uint8]]) -> _Checked:
    graph = to_int8(full, good)
    onnx.checker.check_model(graph)
    session = open_graph(graph)
    got = Outputs(*run_graph(session, probes.frames))
    _announce(compare_quantised(got, probes.expected, probes.names, model.threshold, _TOLERANCES["int8"][0]))
    moved = [displace(each, model) for each in good]
    ratio = threshold_ratio(
        *(run_graph(each, progress(moved, "Calibrating"))[0] for each in (open_graph(full), session))
    )
    log.info("INT8 moves a good part's score by %+.1f%%, and the threshold with it.", 100 * (ratio - 1))
    # On a flat frame, INT8 kernels round one way everywhere, so runtimes differ too much for a reference.
    return _Checked(graph, model.threshold * ratio, got, IN_CARD[:2])


def _announce(error: float) -> None:
    log.info("Checked against PyTorch on real, black, white and noise frames: within %.2g%%.", 100 * error)
