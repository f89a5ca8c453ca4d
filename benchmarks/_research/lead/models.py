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
FINER = "{}, finer"
INT8 = "default, INT8"
_IMAGES = 32


def make_graphs(part: Path, texture: Path, work: Path) -> dict[str, Path]:
    """Each preset on `part`, and on `texture` at its finer scale. Those that `work` holds are kept."""
    graphs: dict[str, Path] = {}
    for preset in OURS:
        usual, finer = replace(PRESETS[preset], finer_patches=0), replace(PRESETS[preset], finer_gain=-1)
        for label, recipe, folder in ((preset, usual, part), (FINER.format(preset), finer, texture)):
            wanted = {label: "fp32"} | ({INT8: "int8"} if label == "default" else {})
            graphs |= {name: work / f"{name.replace(', ', '-').lower()}.onnx" for name in wanted}
            if all(graphs[name].is_file() for name in wanted):
                continue
            log.info("Making %s", label)
            images = open_good_images(folder)
            model = train(replace(images, paths=images.shuffled(0)[:_IMAGES]), recipe)
            for name, precision in wanted.items():
                export(model, graphs[name], precision, calibration=folder if precision == "int8" else None)
    return graphs
