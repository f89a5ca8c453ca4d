"""Fit a model to a folder of good images.

The main path is `training.py`; `_data/` reads the images, `_model/` scores them, `_fit/` is our fit, and
`paper/` is the paper's. May import `runtime`.
"""

import typing as _typing

from normocc.runtime._compat import lazy as _lazy

__all__ = [
    "PRESETS",
    "Model",
    "OnlineDetector",
    "Recipe",
    "load_checkpoint",
    "make_recipe",
    "save_checkpoint",
    "train",
    "update",
    "with_false_alarm_rate",
]

if _typing.TYPE_CHECKING:
    from normocc.train.checkpoint import Model, load_checkpoint, save_checkpoint
    from normocc.train.paper.online import OnlineDetector
    from normocc.train.recipe import PRESETS, Recipe, make_recipe
    from normocc.train.training import train, update, with_false_alarm_rate
else:
    __getattr__, __dir__ = _lazy.offer(
        __name__,
        {
            "checkpoint": ["Model", "load_checkpoint", "save_checkpoint"],
            "paper.online": ["OnlineDetector"],
            "recipe": ["PRESETS", "Recipe", "make_recipe"],
            "training": ["train", "update", "with_false_alarm_rate"],
        },
    )
