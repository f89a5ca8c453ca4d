from pathlib import Path

import pytest

from normocc.benchmarks._research.lead import growth
from normocc.train import load_checkpoint
from tests.tiny_models import CNN, write_weights

pytestmark = pytest.mark.slow


def test_it_trains_on_ten_times_the_images_and_gives_the_ratios(tmp_path, monkeypatch, capsys):
    time_process, counts = growth.time_process, []

    def on_a_tiny_encoder(label, command):
        tiny = ["--encoder", CNN, "--weights", str(write_weights(CNN, tmp_path)), "--size", "32x32"]
        assert time_process(label, [*command, *tiny])["peak_memory_mb"] > 0
        model = load_checkpoint(Path(command[command.index("-o") + 1]))
        counts.append(model.images + len(model.suspects))
        return {"seconds": 10.0 + counts[-1], "peak_memory_mb": 500.0}

    monkeypatch.setattr(growth, "time_process", on_a_tiny_encoder)
    assert growth.main(["--images", "2", "--preset", "fast"]) == 0
    assert counts == [2, 20]
    *ratios, size = capsys.readouterr().out.splitlines()[-1].split()
    assert ratios == ["Ratio", "2.50", "1.00"] and 1 <= float(size) < 1.05
