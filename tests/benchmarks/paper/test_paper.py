import json
import shutil

import numpy as np
import pytest
import timm
import torch
from PIL import Image
from safetensors.torch import save_file

from normocc.benchmarks.demo.parts import write_set
from normocc.benchmarks.paper import command as paper
from normocc.benchmarks.paper import speed as paper_speed
from normocc.benchmarks.paper import trial as paper_trial
from normocc.benchmarks.paper.cache import Cache
from normocc.benchmarks.paper.data import open_data
from normocc.benchmarks.paper.figures import polar_coordinates
from normocc.benchmarks.paper.study import Study
from normocc.benchmarks.paper.tasks import Limits, Picture, Task
from normocc.train import command as train_command
from normocc.train._data.images import open_good_images
from normocc.train._model.network import Network
from normocc.train.paper.center import feasible_norms, mean_similarity, warn_of_norm
from normocc.train.training import train

ENCODER = "test_resnet"


def write_weights(path, seed):
    torch.manual_seed(seed)
    save_file(timm.create_model(ENCODER, zero_init_last=False).state_dict(), path)
    return path


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    return write_weights(tmp_path_factory.mktemp("weights") / "encoder.safetensors", 0)


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    """Two categories of 5 + 3 + 4 images; the second has no masks."""
    root = tmp_path_factory.mktemp("parts")
    for seed, name in enumerate(("flange", "washer")):
        write_set(root / name, 5, 3, 4, 96, seed)
    shutil.rmtree(root / "washer" / "ground_truth")
    return root


@pytest.fixture(scope="module")
def classes(tmp_path_factory):
    root, generator = tmp_path_factory.mktemp("classes"), np.random.default_rng(0)
    for channel, name in enumerate(("red", "green", "$blue_")):
        (root / name).mkdir()
        for index in range(10):
            pixels = generator.integers(0, 40, (16, 16, 3), np.uint8)
            pixels[:, :, channel] += 200
            Image.fromarray(pixels).save(root / name / f"{index}.png")
    return root


@pytest.fixture
def run(weights, tmp_path, capsys):
    """Run the command; returns its one table as {row: {column: value}}, and its stderr."""

    def run(*words, code=0, weights=weights, size=("--size", "32x32")):
        common = [
            "--encoder",
            ENCODER,
            "--weights",
            str(weights),
            *size,
            "--cache",
            tmp_path / "cache",
            "--device",
            "cpu",
        ]
        assert paper.main([*map(str, [*words, *common]), "--json"]) == code
        out, err = capsys.readouterr()
        return {row.pop("name"): row for row in json.loads(out)["rows"]} if out else None, err

    return run


@pytest.fixture
def encoded(monkeypatch):
    """The size of each batch that the encoder got."""
    sizes, encode = [], Network.encode
    monkeypatch.setattr(
        Network, "encode", lambda self, images: sizes.append(len(images)) or encode(self, images)
    )
    return sizes


@pytest.mark.parametrize("table", ["b", "c"])
def test_stored_features_give_the_exported_graphs_table(run, parts, table):
    options = ["--epochs", "3"] if table == "b" else []
    stored, _ = run(table, parts, *options, size=())
    graph, _ = run(table, parts, *options, "--through-graph", "--only", "flange", size=())
    image, pixel = f"{ENCODER} image", f"{ENCODER} pixel"
    assert graph["flange"] == pytest.approx(stored["flange"], abs=0.1)
    assert stored["washer"][pixel] is None
    assert stored["mean"][pixel] == stored["flange"][pixel]
    assert stored["mean"][image] == pytest.approx((stored["flange"][image] + stored["washer"][image]) / 2)


@pytest.mark.parametrize(
    "preset, solver",
    [("paper", "moments"), ("paper", "literal"), ("paper-occ", "literal"), ("paper-online", None)],
)
def test_a_table_fits_the_head_that_training_fits(parts, weights, tmp_path, preset, solver):
    images = open_good_images(parts / "flange" / "train" / "good")
    held_out = images.shuffled(1024)[0]
    test = open_data(str(parts), tmp_path, Limits()).tasks[0].test
    task = Task("flange", tuple(Picture(path) for path in images.paths if path != held_out), test)
    study = Study([], Cache(tmp_path), torch.device("cpu"), {ENCODER: weights}, (32, 32), epochs=10)
    trial = study.trial(task, preset, ENCODER, solver=solver, center_norm=2.0)
    model = train(images, trial.recipe, weights=weights, size=(32, 32), device="cpu")
    expected, _ = model.network.score(
        model.head, [trial.features.pixels(each) for each in task.test_pictures]
    )
    torch.testing.assert_close(trial.scores(), expected, rtol=1e-3, atol=0)


def test_each_class_is_told_from_the_rest(run, classes):
    table, _ = run("a", classes, "--epochs", "600")
    assert table == {name: {f"{ENCODER} image": 100.0} for name in ("$blue_", "green", "red", "mean")}


def test_every_ablation_shares_one_encoding(run, parts, encoded):
    names = ("center", "norm", "encoder", "projector", "solver", "guide")
    tables = {name: run(name, parts / "flange", "--epochs", "2")[0]["flange"] for name in names}
    assert sum(encoded) == 12
    assert list(tables["center"]) == ["normal", "uniform", "ones", "mean"]
    assert list(tables["norm"]) == ["1", "2", "4", "8", "16", "32"]
    usual = tables["encoder"][ENCODER]
    assert tables["center"]["normal"] == tables["norm"]["1"] == tables["projector"]["convolution"] == usual
    # Five images are one batch, so the literal loop takes the very same steps.
    assert tables["solver"]["worst score gap"] < 0.1
    assert 0 < tables["guide"]["normal to anomalous"] <= 1


def test_variants_never_share_a_result(parts, weights, tmp_path):
    task = open_data(str(parts), tmp_path, Limits()).tasks[0]
    study = Study([], Cache(tmp_path), torch.device("cpu"), {ENCODER: weights}, (32, 32), epochs=2)
    variants = [
        {},
        {"center": "ones"},
        {"center": "mean"},
        {"center_norm": 4.0},
        {"linear": True},
        {"seed": 1},
    ]
    variants += [{"top_patches": 2}, {"rank_decay": 1.0}, {"batch_size": 2}]
    scores = {float(study.trial(task, "paper", ENCODER, **variant).scores()[0]) for variant in variants}
    assert len(scores) == len(variants)


def test_on_pooled_features_linear_is_the_convolution(run, classes):
    table, _ = run("projector", classes, "--epochs", "1")
    assert all(row["linear"] == row["convolution"] for row in table.values())


def test_an_interrupted_run_resumes(run, parts, encoded, monkeypatch):
    fits, solve = [], paper_trial.solve_from_moments

    def interrupted_once(*given):
        fits.append(1)
        if len(fits) == 2:
            raise KeyboardInterrupt
        return solve(*given)

    monkeypatch.setattr(paper_trial, "solve_from_moments", interrupted_once)
    run("encoder", parts, code=130)
    table, _ = run("encoder", parts)
    assert run("encoder", parts)[0] == table
    assert (len(fits), sum(encoded)) == (3, 24)


def test_the_cache_follows_content_weights_size_and_precision(run, parts, tmp_path, encoded):
    def newly_encoded(folder, *options, **settings):
        encoded.clear()
        run("guide", folder, *options, **settings)
        return sum(encoded)

    assert newly_encoded(parts / "flange", "--train-limit", "2") == 9
    moved = shutil.copytree(parts / "flange", tmp_path / "moved")
    assert newly_encoded(moved) == 3
    Image.new("RGB", (96, 96)).save(moved / "test" / "good" / "000.png")
    assert newly_encoded(moved) == 1
    assert newly_encoded(moved, "--bf16") == 12
    assert newly_encoded(moved, size=("--size", "48x48")) == 12
    assert newly_encoded(moved, weights=write_weights(tmp_path / "other.safetensors", 1)) == 12


def test_a_damaged_cache_is_mended(run, parts, tmp_path):
    table, _ = run("encoder", parts / "flange")
    for path in (tmp_path / "cache").rglob("*.safetensors"):
        path.write_bytes(path.read_bytes()[:-3])
    again, err = run("encoder", parts / "flange")
    assert again == table
    assert "damaged" in err


def test_a_broken_file_is_named_and_the_rest_go_on(run, classes, tmp_path):
    copy = shutil.copytree(classes, tmp_path / "classes")
    (copy / "red" / "666.jpg").touch()
    table, err = run("encoder", copy, code=1)
    assert len(table) == 4
    assert err.count("666.jpg") == 1


def test_a_graph_that_disagrees_fails_the_table(run, classes, monkeypatch):
    averaged = paper_trial.Features.averaged
    monkeypatch.setattr(paper_trial.Features, "averaged", lambda *given: 2 * averaged(*given))
    table, err = run("a", classes, "--only", "red", code=1)
    assert table is None
    assert "the exported graph's scores differ" in err


@pytest.mark.parametrize("name, rows", [("polar", 3), ("tsne", 4), ("norm", 3)])
def test_figures_are_drawn(run, classes, tmp_path, name, rows):
    table, _ = run(name, classes, "--only", "$blue_", "--only", "red", "--figure", tmp_path / "figure.png")
    assert len(table) == rows
    pixels = np.asarray(Image.open(tmp_path / "figure.png").convert("RGB"), int)
    assert (pixels[:, :, 2] - pixels[:, :, 0] > 40).sum() > 50


def test_with_patches_the_polar_plot_shows_the_farthest(parts, weights, tmp_path):
    task = open_data(str(parts), tmp_path, Limits()).tasks[0]
    study = Study([], Cache(tmp_path), torch.device("cpu"), {ENCODER: weights}, (32, 32), epochs=2)
    trial = study.trial(task, "paper", ENCODER, top_patches=1, center_norm=3.0)
    angles, lengths = polar_coordinates(trial.projections(), trial.head.center.numpy())
    distances = np.sqrt(lengths**2 + 9 - 6 * lengths * np.cos(angles))
    np.testing.assert_allclose(distances, trial.scores(), rtol=1e-4)


def test_the_text_table_has_a_row_for_each_category(parts, weights, tmp_path, capsys):
    options = ["--encoder", ENCODER, "--weights", str(weights), "--size", "32x32", "--cache", str(tmp_path)]
    assert paper.main(["b", str(parts), *options, "--device", "cpu"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines[2:5]] == ["flange", "washer", "mean"]
    assert lines[3].endswith("n/a")
    assert "exported graph" in lines[5]


def test_mistakes_name_the_fix(run, parts, classes, tmp_path):
    assert "Use table a" in run("b", classes, code=1)[1]
    assert "flange, washer" in run("b", parts, "--only", "nut", code=1)[1]
    assert "two usable training images" in run("b", parts, "--train-limit", "1", code=1)[1]
    assert "overwrite an input" in run("polar", classes, "--figure", classes / "red" / "0.png", code=1)[1]
    copy = shutil.copytree(parts / "flange", tmp_path / "copy")
    mask = next((copy / "ground_truth").rglob("*.png"))
    mask.write_bytes(b"not an image")
    assert mask.name in run("b", copy, code=1)[1]


@pytest.mark.parametrize(
    "call",
    [
        "polar x",
        "b x --figure f.png",
        "norm x --figure f.txt",
        "a x --norm 2",
        "c x --epochs 2",
        "b x --weights w",
        "z x",
    ],
)
def test_wrong_calls_exit_with_2(call):
    with pytest.raises(SystemExit, match="2"):
        paper.main(call.split())


def test_the_guide_passes_through_the_papers_two_points():
    assert [feasible_norms(value) for value in (0.0, 0.19, 0.61, 1.0)] == [(1, 32), (1, 32), (1, 8), (1, 8)]
    assert feasible_norms(0.4) == pytest.approx((1, 16))
    vectors = torch.tensor([[2.0, 0], [0, 3], [5, 0]])
    assert mean_similarity(vectors) == pytest.approx(1 / 3)
    assert mean_similarity(vectors[:1], vectors[1:]) == pytest.approx(1 / 2)


@pytest.mark.parametrize(
    "norm, similarity, warns",
    [
        (32, 0.19, False),
        (33, 0.19, True),
        (7.9, 0.61, False),
        (8, 0.61, True),
        (1, 0.9, False),
        (0.5, 0.1, True),
    ],
)
def test_the_guide_warns_outside_the_papers_ranges(caplog, norm, similarity, warns):
    warn_of_norm(norm, similarity)
    assert ("feasible range" in caplog.text) == warns


@pytest.mark.parametrize("norm, warns", [("2", False), ("16", True)])
def test_training_warns_of_a_norm_outside_the_guide(parts, weights, tmp_path, capsys, norm, warns):
    options = [
        "--preset",
        "paper",
        "--encoder",
        ENCODER,
        "--weights",
        weights,
        "--size",
        "32x32",
        "--epochs",
        1,
    ]
    call = [
        parts / "flange" / "train" / "good",
        "-o",
        tmp_path / "a.safetensors",
        *options,
        "--center-norm",
        norm,
    ]
    assert train_command.main(list(map(str, call))) == 0
    assert (f"--center-norm {norm} is outside" in capsys.readouterr().err) == warns


def test_the_naive_export_gives_the_fused_graphs_numbers(weights, capsys):
    assert (
        paper_speed.main(
            ["graph", "--encoder", ENCODER, "--weights", str(weights), "--seconds", "0.01", "--json"]
        )
        == 0
    )
    figures = json.loads(capsys.readouterr().out)
    assert figures["difference_ppm"] < 100
    assert figures["naive_over_fused"] == figures["naive_p50_ms"] / figures["fused_p50_ms"]


def test_the_literal_loops_time_is_extrapolated_from_its_epochs_alone(parts, weights, capsys, monkeypatch):
    now = [0.0]

    def train_on_a_clock(folder, recipe, **options):
        now[0] += 3 + (recipe.epochs * 5 if recipe.solver == "literal" else 20)
        return train(folder, recipe, **options)

    monkeypatch.setattr(paper_speed, "train", train_on_a_clock)
    monkeypatch.setattr(paper_speed, "perf_counter", lambda: now[0])
    assert (
        paper_speed.main(
            ["training", str(parts / "flange"), "--encoder", ENCODER, "--weights", str(weights), "--json"]
        )
        == 0
    )
    figures = json.loads(capsys.readouterr().out)
    assert (figures["literal_extrapolated_seconds"], figures["literal_over_moments"]) == (253, 11)
    assert 0 < figures["pixel_auroc_percent"] < 100
