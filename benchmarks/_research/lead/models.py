"""The graphs to time. A graph's time depends on its layout alone, so a few images train each."""

import logging
from dataclasses import replace
from pathlib import Path

from normocc.export.exporting import export
from normocc.train._data.images import open_good_images
from normocc.train.recipe import PRESETS
from normocc.train.training import train

log = logging.getLogger("normocc")

OURS = ("default", "fast", "accurate")
WHOLE = "{}, whole frame"
INT8 = "{}, INT8"
_QUANTISED = ("default", "fast")
_IMAGES = 32


def make_graphs(part: Path, texture: Path, work: Path) -> dict[str, Path]:
    """Each preset on `part`, whose box makes the input larger, and on `texture`. `work` keeps them."""
    graphs: dict[str, Path] = {}
    for preset in OURS:
        for label, folder in ((preset, part), (WHOLE.format(preset), texture)):
            wanted = {label: "fp32"} | ({INT8.format(label): "int8"} if label in _QUANTISED else {})
            graphs |= {
                name: work / f"{'-'.join(name.replace(',', '').lower().split())}.onnx" for name in wanted
            }
            if all(graphs[name].is_file() for name in wanted):
                continue
            log.info("Making %s", label)
            images = open_good_images(folder)
            model = train(replace(images, paths=images.shuffled(0)[:_IMAGES]), PRESETS[preset])
            for name, precision in wanted.items():
                export(model, graphs[name], precision, calibration=folder if precision == "int8" else None)
    return graphs
