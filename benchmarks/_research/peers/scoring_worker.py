"""Runs in anomalib's environment, where normocc is not installed: fits a peer and scores images with it.

scoring_worker.py JOB.json, as `scoring.py` writes it. The scores and maps go to `outputs.npz` beside it.
"""

import json
import sys
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import timm
import torch
from anomalib import models
from anomalib.data import Folder
from anomalib.data.utils import read_image
from anomalib.engine import Engine
from lightning import seed_everything


def _create(job: dict[str, Any]) -> Any:
    create: Any = timm.create_model
    local = {"pretrained_cfg_overlay": {"file": job["weights"]}}
    # The post-processor clips scores to the range of a validation set, which would make ties.
    bare = {"post_processor": False, "evaluator": False, "visualizer": False}
    with mock.patch("timm.create_model", lambda *args, **options: create(*args, **options | local)):
        return getattr(models, job["model"])(**job["options"], **bare)


def _run(job: dict[str, Any], scratch: Path) -> None:
    seed_everything(job["seed"])
    peer = _create(job)
    data = Folder(
        "good", normal_dir=job["good"], num_workers=0, test_split_mode="none", val_split_mode="none"
    )
    Engine(default_root_dir=scratch, logger=False, limit_val_batches=0).fit(peer, datamodule=data)
    peer.eval()
    with torch.no_grad():
        images = (
            peer.pre_processor.transform(read_image(path, as_tensor=True)[None]) for path in job["test"]
        )
        outputs = [peer.model(image) for image in images]
    np.savez(
        scratch / "outputs.npz",
        scores=[float(each.pred_score) for each in outputs],
        maps=[each.anomaly_map.squeeze().numpy() for each in outputs],
    )


if __name__ == "__main__":
    _run(json.loads(Path(sys.argv[1]).read_text()), Path(sys.argv[1]).parent)
