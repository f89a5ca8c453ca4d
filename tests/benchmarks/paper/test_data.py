import gzip
import hashlib
import pickle
import struct

import numpy as np
import pytest
from PIL import Image
from torchvision import datasets

from normocc.benchmarks.demo.parts import write_set
from normocc.benchmarks.paper.data import open_data
from normocc.benchmarks.paper.tasks import Limits, Picture
from normocc.runtime import NormoccError


@pytest.fixture
def read(tmp_path):
    return lambda source, *limits: open_data(str(source), tmp_path / "scratch", Limits(*limits))


def write_image(path, level):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.full((8, 8), level, np.uint8)).save(path)


def levels(pictures):
    return [int(picture.read().flat[0]) for picture in pictures]


def write_fashion_mnist(folder, packed):
    """Image `i` of a split is of class `i % 10`, and filled with `i`."""
    folder.mkdir(parents=True)
    for split, count in (("train", 30), ("t10k", 20)):
        numbers = np.arange(count, dtype=np.uint8)
        files = {
            "images-idx3": struct.pack(">4i", 2051, count, 28, 28) + numbers.repeat(28 * 28).tobytes(),
            "labels-idx1": struct.pack(">2i", 2049, count) + (numbers % 10).tobytes(),
        }
        for kind, content in files.items():
            name = f"{split}-{kind}-ubyte" + ".gz" * packed
            (folder / name).write_bytes(gzip.compress(content) if packed else content)


@pytest.mark.parametrize("place, packed", [("FashionMNIST/raw", False), (".", True)])
def test_fashion_mnist_as_torchvision_or_debian_keeps_it(read, tmp_path, place, packed):
    write_fashion_mnist(tmp_path / "set" / place, packed)
    data = read(f"fashion-mnist={tmp_path / 'set'}", 2, 1)
    trouser = data.tasks[1]
    assert (len(data.tasks), trouser.name, data.usual_preset) == (10, "Trouser", "paper-occ")
    assert levels(trouser.train) == [1, 11]
    assert levels(trouser.test_pictures) == list(range(10))
    assert np.flatnonzero(~trouser.anomalous).tolist() == [1]


def test_a_truncated_archive_is_named(read, tmp_path):
    write_fashion_mnist(tmp_path / "set", True)
    archive = tmp_path / "set" / "t10k-images-idx3-ubyte.gz"
    archive.write_bytes(archive.read_bytes()[:30])
    with pytest.raises(NormoccError, match=r"t10k-images-idx3-ubyte\.gz: cannot be unpacked"):
        read(f"fashion-mnist={tmp_path / 'set'}")


@pytest.mark.parametrize(
    "name, loader, key, classes",
    [("cifar10", datasets.CIFAR10, "labels", 10), ("cifar100", datasets.CIFAR100, "fine_labels", 100)],
)
def test_cifar_in_its_python_format(read, tmp_path, monkeypatch, name, loader, key, classes):
    def write(file, content):
        (tmp_path / loader.base_folder).mkdir(exist_ok=True)
        (tmp_path / loader.base_folder / file).write_bytes(pickle.dumps(content, 2))
        return hashlib.md5(pickle.dumps(content, 2)).hexdigest()

    # A row is the red plane, then the green, then the blue.
    rows = np.array([[label, 200, 250] for label in range(classes)], np.uint8).repeat(1024, 1)
    batch = {"data": rows, key: list(range(classes))}
    # The loader insists on the published checksums, so it is given those of these files.
    for split in ("train_list", "test_list"):
        monkeypatch.setattr(loader, split, [[file, write(file, batch)] for file, _ in getattr(loader, split)])
    names = {loader.meta["key"]: [f"class {label}" for label in range(classes)]}
    monkeypatch.setitem(loader.meta, "md5", write(loader.meta["filename"], names))

    tasks = read(f"{name}={tmp_path}").tasks
    assert (len(tasks), tasks[7].name, len(tasks[7].train)) == (classes, "class 7", len(loader.train_list))
    assert tasks[7].train[0].read().shape == (32, 32, 3)
    assert tasks[7].train[0].read()[5, 9].tolist() == [7, 200, 250]
    assert tasks[7].anomalous.sum() == classes - 1


def test_only_a_bare_name_downloads(read, tmp_path, monkeypatch):
    roots = []

    def download(dataset):
        roots.append(dataset.root)
        raise OSError("no network")

    monkeypatch.setattr(datasets.CIFAR10, "download", download)
    with pytest.raises(NormoccError, match=r"could not be read from .*cifar10=DIR"):
        read(f"cifar10={tmp_path}")
    assert not roots
    with pytest.raises(NormoccError, match=r"could not be downloaded \(no network\)"):
        read("cifar10")
    assert roots == [tmp_path / "scratch"]


def test_cats_vs_dogs_is_split_70_to_30_the_same_way_each_time(read, tmp_path):
    for label in ("Cat", "Dog"):
        for number in range(10):
            write_image(tmp_path / "PetImages" / label / f"{number}.jpg", number)
        (tmp_path / "PetImages" / label / "Thumbs.db").write_bytes(b"clutter")
    cat, dog = read(f"cats-vs-dogs={tmp_path}").tasks
    assert (cat.name, len(cat.train), len(set(cat.files))) == ("Cat", 7, 13)
    assert cat.anomalous.tolist() == (~dog.anomalous).tolist() == [False] * 3 + [True] * 3
    assert read(tmp_path / "PetImages").tasks[0].files == cat.files


def test_a_folder_of_classes_keeps_its_own_split(read, tmp_path):
    for level, place in enumerate(["train/a", "train/b", "test/a", "test/b", "test/unseen"]):
        write_image(tmp_path / "set" / place / "0.png", level)
    _, second = read(tmp_path / "set").tasks
    assert (levels(second.train), levels(second.test_pictures)) == ([1], [2, 3, 4])
    assert second.anomalous.tolist() == [True, False, True]


def test_a_root_as_of_mvtec_or_mpdd_and_one_category_of_it(read, tmp_path):
    root = tmp_path / "a=b"
    for name in ("washer", "flange"):
        write_set(root / name, 3, 2, 2, 32)
    (root / "license.txt").write_text("")
    data = read(root, 2, 1)
    assert ([task.name for task in data.tasks], data.usual_preset) == (["flange", "washer"], "paper")
    task = data.tasks[0]
    assert (len(task.train), task.anomalous.tolist()) == (2, [False, True, True])
    assert [case.mask is not None for case in task.test] == [False, True, True]
    assert read(root / "flange", 2, 1).tasks[0].files == task.files


def test_visa_follows_its_split_file(read, tmp_path):
    split = tmp_path / "split_csv" / "1cls.csv"
    split.parent.mkdir()
    lines = [
        "object,split,label,image,mask",
        "pcb1,train,normal,pcb1/Data/Images/Normal/0002.JPG,",
        "pcb1,test,normal,pcb1/Data/Images/Normal/0001.JPG,",
        "pcb1,test,anomaly,pcb1/Data/Images/Anomaly/000.JPG,pcb1/Data/Masks/Anomaly/000.png",
        "candle,train,normal,candle/Data/Images/Normal/0000.JPG,",
    ]
    split.write_text("\r\n".join(lines) + "\r\n\r\n")
    candle, board = read(tmp_path).tasks
    assert (candle.name, board.anomalous.tolist()) == ("candle", [False, True])
    assert [path.name for path in board.files] == ["0002.JPG", "0001.JPG", "000.JPG", "000.png"]
    assert board.files[-1] == tmp_path / "pcb1/Data/Masks/Anomaly/000.png"
    for wrong in ("pcb1,train,anomaly,a.JPG,a.png", "pcb1,train"):
        split.write_text("\n".join([*lines, wrong]))
        with pytest.raises(NormoccError, match=r"1cls\.csv: is not VisA's one-class split"):
            read(tmp_path)


def test_what_is_no_data_set_names_the_fix(read, tmp_path):
    write_image(tmp_path / "loose" / "0.png", 0)
    for source, fix in [
        (tmp_path / "absent", "no such folder"),
        (tmp_path / "loose", "Give a data set's root"),
        ("cats-vs-dogs", "cats-vs-dogs=DIR"),
    ]:
        with pytest.raises(NormoccError, match=fix):
            read(source)


def test_an_array_is_named_by_its_shape_too():
    pixels = np.zeros((4, 6), np.uint8)
    assert Picture(pixels).digest == Picture(pixels.copy()).digest != Picture(pixels.reshape(6, 4)).digest
