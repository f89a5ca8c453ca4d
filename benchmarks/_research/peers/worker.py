"""Runs in anomalib's environment, where normocc is not installed: exports a peer, or trains PatchCore.

worker.py export PEER OUTPUT.onnx
worker.py train GOOD_DIR SCRATCH_DIR
"""

import sys
from typing import Any
from unittest import mock

import timm
import torch
from anomalib import models
from anomalib.data import Folder
from anomalib.engine import Engine

TRAINING_IMAGES = 209
"""Banks have the size that MVTec AD's bottle gives."""
SMALL_PATCHCORE = {"backbone": "resnet18", "coreset_sampling_ratio": 0.01}
PEERS = {
    "patchcore": lambda: models.Patchcore(),
    "patchcore-r18": lambda: models.Patchcore(**SMALL_PATCHCORE),
    "anomalydino": lambda: models.AnomalyDINO(),
    "efficientad-s": lambda: models.EfficientAd(),
    "padim": lambda: models.Padim(),
}


class Bare(torch.nn.Module):
    """A peer's network, without its resize, normalisation and post-processing."""

    def __init__(self, network: torch.nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, image: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        prediction = self.network(image)
        return prediction.pred_score, prediction.anomaly_map


def _fill(peer: Any, image: torch.Tensor) -> None:
    """Give a peer random statistics of the shapes that training would leave."""
    network = peer.model
    for module in network.modules():
        if isinstance(module, torch.nn.BatchNorm2d):
            # timm starts some at 0, which would export as one shared block of zero weights.
            module.weight.uniform_(0.5, 1)
    if isinstance(peer, models.EfficientAd):
        network.mean_std["std"].fill_(1)
        network.quantiles["qb_st"].fill_(1)
        network.quantiles["qb_ae"].fill_(1)
        return
    embedding = network.train()(image)
    if isinstance(peer, models.Padim):
        channels, places = embedding.shape[1], embedding.shape[2] * embedding.shape[3]
        network.gaussian.mean = torch.randn(channels, places)
        network.gaussian.inv_covariance = torch.eye(channels) + 0.01 * torch.randn(places, channels, channels)
        return
    patches, width = network.embedding_store.pop().shape
    kept = peer.coreset_sampling_ratio if isinstance(peer, models.Patchcore) else 1
    bank = torch.randn(int(TRAINING_IMAGES * patches * kept), width)
    network.memory_bank = torch.nn.functional.normalize(bank)


def export(name: str, output: str) -> None:
    torch.manual_seed(0)
    create = timm.create_model
    # Weights do not change the time, and not every peer has a switch to leave them out.
    with mock.patch("timm.create_model", lambda *args, **kw: create(*args, **{**kw, "pretrained": False})):
        peer = PEERS[name]()
    with torch.no_grad():
        image = peer.pre_processor.transform(torch.rand(1, 3, 900, 900))
        _fill(peer, image)
        torch.onnx.export(
            Bare(peer.model).eval(),
            (image,),
            output,
            input_names=["image"],
            output_names=["score", "anomaly_map"],
            opset_version=17,
            dynamo=False,
        )


def train(folder: str, scratch: str) -> None:
    # No loader processes, so that one process's peak memory is the whole of it.
    data = Folder("good", normal_dir=folder, num_workers=0, test_split_mode="none", val_split_mode="none")
    peer = models.Patchcore(**SMALL_PATCHCORE, evaluator=False, visualizer=False)
    Engine(default_root_dir=scratch, logger=False, limit_val_batches=0).fit(peer, datamodule=data)
    if not len(peer.model.memory_bank):
        sys.exit("PatchCore's bank is empty after training.")


if __name__ == "__main__":
    {"export": export, "train": train}[sys.argv[1]](sys.argv[2], sys.argv[3])
