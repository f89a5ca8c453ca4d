import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from normocc.runtime import NormoccError
from normocc.train._model.layout import plan_layout


@pytest.mark.parametrize(
    ("frame", "size"),
    [
        ((900, 900), (252, 252)),
        ((1500, 1000), (294, 210)),
        ((500, 1260), (154, 406)),
        ((9000, 1), (4536, 14)),
    ],
)
def test_the_input_follows_the_frame_within_the_budget(frame, size):
    layout = plan_layout(frame, 14, 324)
    assert layout.size == layout.window == size


def test_a_given_size_is_rounded_to_whole_patches():
    assert plan_layout((900, 900), 14, 324, size=(320, 5)).size == (322, 14)


@given(st.integers(30, 4000), st.integers(30, 2000), st.integers(400, 1500))
def test_tiles_overlap_and_stitch_each_cell_to_its_own_place(width, height, tile):
    layout = plan_layout((width, height), 14, 324, tile=tile)
    columns, rows = (side // 14 for side in layout.window)
    assert layout.box == (0, 0, *layout.size)
    assert all(np.diff(layout.lefts) <= 0.8 * layout.window[0])
    cells = np.arange(layout.size[0] * layout.size[1] // 196).reshape(layout.size[1] // 14, -1)
    cut = [cells[y // 14 :, x // 14 :][:rows, :columns] for y in layout.tops for x in layout.lefts]
    np.testing.assert_array_equal(np.ravel(cut)[layout.stitch_index((columns, rows))], cells)


@pytest.mark.parametrize("options", [{"tile": 20}, {"size": (9000, 9000)}])
def test_a_layout_past_the_limits_is_refused(options):
    with pytest.raises(NormoccError, match="past the limit"):
        plan_layout((8000, 2000), 14, 324, **options)
