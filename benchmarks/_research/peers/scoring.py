"""A peer's accuracy on one set: anomalib fits and scores, and the metrics are those of normocc-eval."""

import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from normocc.benchmarks._research.peers.environment import PeerEnvironment
from normocc.benchmarks.quality.datasets import read_set
from normocc.benchmarks.quality.metrics import PixelMetrics, auroc
from normocc.runtime._imaging.images import image_size
from normocc.runtime._imaging.masks import parse_mask
from normocc.runtime._imaging.resize import resize_map


class Peer(NamedTuple):
    label: str
    model: str
    """Its class in `anomalib.models`."""
    encoder: str
    """The timm name of the weights that it loads."""
    options: dict[str, Any]
    """What differs from anomalib's defaults."""
    crops: bool = False
    """It sees only the middle of a frame, so its maps cannot be set against the masks."""


_SMALL = "resnet18.a1_in1k"
_WIDE = "wide_resnet50_2"
PEERS = {
    "anomalydino": Peer("AnomalyDINO", "AnomalyDINO", "vit_small_patch14_dinov2", {}),
    "patchcore-r18": Peer(
        "PatchCore ResNet-18 1%", "Patchcore", _SMALL, {"backbone": _SMALL, "coreset_sampling_ratio": 0.01}
    ),
    "mh-patchcore-r18": Peer(
        "MH-PatchCore ResNet-18", "MHPatchcore", _SMALL, {"backbone": _SMALL}, crops=True
    ),
    "patchcore": Peer("PatchCore", "Patchcore", _WIDE, {}),
    "mh-patchcore": Peer("MH-PatchCore", "MHPatchcore", f"{_WIDE}.tv2_in1k", {}, crops=True),
}


def measure_peer(
    peer: Peer, folder: Path, seed: int, environment: PeerEnvironment
) -> dict[str, float | None]:
    """Metrics from 0 to 1. A peer sets its threshold from labelled defects, so it has no recall here."""
    from safetensors.torch import save_file

    from normocc.train._model.weights import create_model, pretrained_state

    samples = read_set(folder).samples
    with tempfile.TemporaryDirectory(prefix="normocc-") as scratch:
        weights, job = Path(scratch, "weights.safetensors"), Path(scratch, "job.json")
        state = pretrained_state(peer.encoder, None)
        save_file({key: state[key] for key in create_model(peer.encoder).state_dict()}, weights)
        files = {
            "weights": str(weights),
            "good": str(folder.absolute() / "train" / "good"),
            "test": [str(sample.path.absolute()) for sample in samples],
        }
        job.write_text(json.dumps({**peer._asdict(), **files, "seed": seed}))
        environment.run_program(f"{peer.label} on {folder.name}", "scoring_worker.py", str(job))
        with np.load(Path(scratch, "outputs.npz")) as outputs:
            scores, maps = outputs["scores"], outputs["maps"]

    pixels = PixelMetrics()
    if not peer.crops and any(sample.mask for sample in samples):
        for sample, anomaly_map in zip(samples, maps, strict=True):
            size = image_size(sample.path)
            if sample.defect is None:
                pixels.add(resize_map(anomaly_map, size))
            elif sample.mask and (mask := parse_mask(sample.mask, size, marks_defects=True).marked).any():
                pixels.add(resize_map(anomaly_map, (mask.shape[1], mask.shape[0])), mask)
    is_good = np.array([sample.defect is None for sample in samples])
    return {
        "image_auroc": auroc(scores[is_good], scores[~is_good]),
        "pixel_auroc": pixels.auroc(),
        "aupro": pixels.aupro(),
    }
