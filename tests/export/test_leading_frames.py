"""The references in a card show a fault in any one check, on the real encoder."""

import dataclasses

import pytest
import torch

from normocc.export import export, exporting
from normocc.export._precision.leading_frames import leading_frames
from normocc.runtime import BackendError, Detector
from normocc.train import train
from tests.train.parts import FAST, on_a_table, save_all

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    good = save_all(tmp_path_factory.mktemp("set") / "good", map(on_a_table, range(12)))
    return train(good, dataclasses.replace(FAST, patches=200))


def test_each_check_is_the_highest_on_its_frame(model):
    extractor = model.scorer.extractor(model.network)
    frames = leading_frames(model, model.network.layout.size)
    assert list(frames) == extractor.checks and "surroundings" in frames
    for index, frame in enumerate(frames.values()):
        assert model.scorer.inspect(extractor, frame[None])[0].argmax() == index


def test_a_graph_with_an_error_of_a_tenth_in_any_check_is_refused_as_it_opens(model, tmp_path, monkeypatch):
    build, limits = exporting.build_graph, model.scorer.limits
    monkeypatch.setattr(exporting, "compare", lambda *_: 0.0)  # Or export itself would refuse it.
    for off in map(limits.raised, 0.1 * torch.eye(len(limits.powers))):
        wrong = dataclasses.replace(model, head=dataclasses.replace(model.scorer, limits=off))
        monkeypatch.setattr(exporting, "build_graph", lambda _, frame, wrong=wrong: build(wrong, frame))
        export(model, tmp_path / "part.onnx")
        with pytest.raises(BackendError, match="differ from the references"):
            Detector(tmp_path / "part.onnx", "cpu")
