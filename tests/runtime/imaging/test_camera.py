"""Bayer, YUV and packed frames, PIL images, and frames of a narrow 16-bit range."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from normocc.runtime import Detector, ImageError, ModelError
from normocc.runtime._imaging.camera import FORMATS, find_format, unpack
from normocc.runtime._imaging.frames import check_frame, to_input
from normocc.runtime._imaging.levels import TOO_HIGH, TOO_LOW
from tests.runtime.cameras import RAMPS, as_camera, mosaic
from tests.runtime.samples import deepen, exif, noise, save, write_netpbm, write_png
from tests.tiny_graph import edit_card, in_colour, write_tiny_graph


@pytest.fixture
def detector(tiny_graph):
    return Detector(tiny_graph, "cpu")


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_picture_back(name):
    form = FORMATS[name]
    expected = np.dstack([RAMPS[:, :, 1]] * 3) if form.layout == "mono" else RAMPS
    got = to_input(check_frame(as_camera(RAMPS, form), name), (96, 64), name)
    assert np.abs(got.astype(int) - expected).max() <= (0 if form.layout in ("mono", "rgb", "bgr") else 4)


@pytest.mark.parametrize(
    ("name", "plain"), [("BayerRG12p", "bayerrg12p"), ("YCbCr422_8_CbYCrY", "yuv422packed"), ("BGR8", "bgr")]
)
def test_genicams_spelling_is_taken(detector, name, plain):
    frame = as_camera(RAMPS, FORMATS[plain])
    assert detector(frame, name).score == detector(frame, plain).score
    assert detector(frame, name).anomaly_map.shape == (64, 96)


def test_a_packed_frame_that_is_unpacked_already_is_taken(detector):
    assert detector(deepen(RAMPS[:, :, 0], 12), "Mono12p").score == detector(RAMPS[:, :, 0]).score


@given(
    shape=st.lists(st.integers(0, 7), min_size=1, max_size=3),
    dtype=st.sampled_from(["u1", "<u2", ">u2"]),
    name=st.sampled_from(sorted(FORMATS)),
)
def test_any_array_in_any_format_gives_pixels_or_a_plain_error(shape, dtype, name):
    try:
        pixels = check_frame(np.ones(shape, dtype), name)
    except ImageError as error:
        assert str(error).startswith("frame: ")
    else:
        assert pixels.dtype == np.uint8 and to_input(pixels, (4, 4), name).shape == (4, 4, 3)


@pytest.mark.parametrize(("shape", "name"), [((30_000, 30_000), "nv12"), ((20_000, 15_000), "mono12p")])
def test_a_frame_past_the_limit_is_refused_before_it_is_unpacked(shape, name):
    with pytest.raises(ImageError, match="outside the limits"):
        check_frame(np.broadcast_to(np.uint8(0), shape), name)


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "L", "P", "CMYK", "1"])
def test_a_pil_image_scores_as_its_file_does(detector, tmp_path, mode):
    path = tmp_path / "a.tif"
    Image.fromarray(RAMPS).convert(mode).save(path)
    assert detector(Image.open(path), "bgr").score == detector(path).score


def test_a_pil_image_is_turned_upright_and_keeps_its_depth(detector, tmp_path):
    turned = save(tmp_path / "a.png", RAMPS, exif=exif(6))
    assert detector(Image.open(turned)).anomaly_map.shape == (96, 64)
    grey = RAMPS[:, :, 0]
    assert detector(Image.open(write_png(tmp_path / "b.png", deepen(grey)))).score == detector(grey).score
    with pytest.raises(ImageError, match="ambiguous"):
        detector(Image.fromarray(grey.astype(np.float32)))
    (tmp_path / "cut.png").write_bytes(save(tmp_path / "c.png", noise()).read_bytes()[:900])
    with pytest.raises(ImageError, match="cannot be read"):
        detector(Image.open(tmp_path / "cut.png"))


def test_a_grey_frame_for_a_model_of_colour_is_named_once(tiny_graph, tmp_path, caplog):
    raw = mosaic(RAMPS, "rg")
    Detector(tiny_graph, "cpu")(raw)
    detector = Detector(in_colour(tiny_graph), "cpu")
    assert detector(save(tmp_path / "raw.png", raw), "BayerRG8").score == detector(raw, "BayerRG8").score
    assert "is grey" not in caplog.text
    detector.batch([np.dstack([raw] * 3), raw])
    assert caplog.text.count("is grey") == 1 and "BayerRG8" in caplog.text


def test_levels_apply_to_arrays_and_files_and_colour_what_lies_far_outside(tmp_path):
    detector = Detector(write_tiny_graph(tmp_path / "a.onnx", (96, 64), levels=(9000, 9255)), "cpu")
    grey = RAMPS[:, :, 0]
    counts = grey + np.uint16(9000)
    files = write_png(tmp_path / "a.png", counts), write_netpbm(tmp_path / "a.pgm", counts, 16383)
    for frame, name in [(counts, "rgb"), (counts, "Mono14"), *((path, "rgb") for path in files)]:
        np.testing.assert_array_equal(detector.prepare(frame, name).pixels, np.dstack([grey] * 3))
    counts[0, :4] = 8872, 8873, 9382, 9383
    assert detector.prepare(counts).pixels[0, :4].tolist() == [[*TOO_LOW], [0] * 3, [255] * 3, [*TOO_HIGH]]
    for frame in (grey, save(tmp_path / "8.png", grey)):
        with pytest.raises(ImageError, match=r"has 8 bits.*9000 to 9255"):
            detector(frame)


def test_only_a_graph_with_levels_needs_the_second_format(tiny_graph, tmp_path):
    versions = [
        Detector(each, "cpu").card.to_metadata()["normocc.format_version"]
        for each in (tiny_graph, write_tiny_graph(tmp_path / "a.onnx", levels=(1, 2)))
    ]
    assert versions == ["1", "2"]
    with pytest.raises(ModelError, match="damaged"):
        Detector(edit_card(tmp_path / "a.onnx", levels="5 5"))


@pytest.mark.parametrize("name", ["Mono10packed", "Mono12packed", "Mono10p", "Mono12p"])
def test_packed_bytes_give_the_counts_that_pylons_converter_gives(name):
    pylon = pytest.importorskip("pypylon.pylon")
    form = find_format(name)
    rows = np.random.default_rng(0).integers(0, 256, (4, 30), np.uint8)
    counts = unpack(rows, form)
    image, converter = pylon.PylonImage(), pylon.ImageFormatConverter()
    content = rows.tobytes()
    image.AttachBytesObject(content, getattr(pylon, f"PixelType_{name}"), *counts.shape[::-1], 0)
    converter.OutputPixelFormat = pylon.PixelType_Mono16
    converter.OutputBitAlignment.Value = "LsbAligned"
    assert np.array_equal(converter.Convert(image).GetArray(), counts)
