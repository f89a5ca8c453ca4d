import numpy as np
import pytest

from normocc.benchmarks.demo.parts import DEFECTS, draw_part, write_set
from normocc.benchmarks.quality.datasets import read_set
from normocc.runtime._imaging.images import read_image, read_mask


@pytest.mark.parametrize("defect", DEFECTS)
@pytest.mark.parametrize("size", [(160, 160), (200, 96)])
def test_the_mask_is_where_the_defect_changed_the_part(defect, size):
    clean, nothing = draw_part(np.random.default_rng(3), size)
    damaged, mask = draw_part(np.random.default_rng(3), size, defect)
    assert damaged.shape == (size[1], size[0], 3) and not nothing.any()
    change = np.abs(damaged.astype(int) - clean).max(axis=2)
    assert 0 < mask.mean() < 0.03
    assert change[mask].mean() > 25 and change[~mask].mean() < 0.1


def test_a_set_has_the_counts_and_masks_asked_for(tmp_path):
    samples = read_set(write_set(tmp_path, train=3, good=2, defective=5, size=(80, 64))).samples
    assert len(list((tmp_path / "train/good").iterdir())) == 3
    assert sorted(sample.defect or "" for sample in samples) == sorted(["", "", *DEFECTS, DEFECTS[0]])
    for sample in samples:
        assert read_image(sample.path).shape == (64, 80, 3)
        assert sample.defect is None or read_mask(sample.mask).any()


def test_the_seed_decides_the_files_and_no_part_is_in_two_splits(tmp_path):
    def contents(name, seed):
        folder = write_set(tmp_path / name, train=2, good=2, defective=1, size=48, seed=seed)
        return [path.read_bytes() for path in sorted(folder.glob("t*/*/*.png"))]

    first = contents("a", 1)
    assert first == contents("b", 1)
    assert len({*first, *contents("c", 2)}) == 10
