import gzip
import os
import pickle
import struct
import sys
import types
from pathlib import Path

import numpy as np
import pytest
import torch

from splitrt import data
from splitrt._data.batches import Batches
from splitrt._errors import InputError
from splitrt._job.settings import TrainSettings

GREY = np.random.RandomState(0).randint(0, 256, (6, 28, 28), np.uint8)
COLOUR = np.random.RandomState(1).randint(0, 256, (6, 3, 32, 32), np.uint8)
LABELS = [3, 1, 4, 1, 5, 9]
DEBIAN = Path("/usr/share/datasets/fashion-mnist")


def assert_holds(dataset, pixels, labels):
    expected = torch.from_numpy(pixels).float() / 255
    assert torch.equal(torch.stack([image for image, _ in dataset]), expected)
    assert [label for _, label in dataset] == labels
    batch = Batches(dataset, TrainSettings(shuffle=False), "pi").get(1, 0)
    assert torch.equal(batch.data[0], expected)
    assert batch.data[0].stride() == torch.empty(expected.shape).stride()
    assert (batch.data[1].tolist(), batch.data[1].dtype) == (labels, torch.int64)


def write_idx(folder, prefix="train", suffix="", pack=bytes, joint="-"):
    folder.mkdir(parents=True, exist_ok=True)
    images, labels = struct.pack(">4I", 2051, 6, 28, 28) + GREY.tobytes(), struct.pack(">2I", 2049, 6) + bytes(LABELS)
    (folder / f"{prefix}-images{joint}idx3-ubyte{suffix}").write_bytes(pack(images))
    (folder / f"{prefix}-labels{joint}idx1-ubyte{suffix}").write_bytes(pack(labels))


@pytest.mark.parametrize("inner", ["", "raw", "MNIST/raw"])
@pytest.mark.parametrize("form", [{}, {"suffix": ".gz", "pack": gzip.compress}, {"suffix": ".gz"}, {"joint": "."}])
def test_idx_files_are_read_as_they_are_kept(tmp_path, inner, form):
    write_idx(tmp_path / inner, "t10k", **form)
    assert_holds(data.mnist(tmp_path, split="test"), GREY[:, None], LABELS)


def test_one_set_is_not_taken_for_the_other(tmp_path):
    write_idx(tmp_path / "MNIST" / "raw")
    with pytest.raises(InputError, match=r"does not hold.*FashionMNIST"):
        data.fashion_mnist(tmp_path)


@pytest.mark.parametrize("pack", [lambda raw: raw[:-1], lambda raw: gzip.compress(raw)[:-9], lambda raw: b"<html>"])
def test_a_damaged_idx_file_is_named(tmp_path, pack):
    write_idx(tmp_path, pack=pack)
    with pytest.raises(InputError, match=r"train-images-idx3-ubyte.*Copy it again"):
        data.mnist(tmp_path)


@pytest.mark.system
@pytest.mark.skipif(not DEBIAN.is_dir(), reason="needs Debian's dataset-fashion-mnist")
def test_fashion_mnist_equals_torchvisions_reading(tmp_path):
    from torchvision import datasets, transforms

    (raw := tmp_path / "FashionMNIST" / "raw").mkdir(parents=True)
    for file in DEBIAN.iterdir():
        (raw / file.stem).write_bytes(gzip.decompress(file.read_bytes()))
    theirs = datasets.FashionMNIST(tmp_path, train=False, transform=transforms.ToTensor())
    ours = data.fashion_mnist(tmp_path, split="test")
    assert (ours.classes, len(ours)) == (theirs.classes, len(theirs))
    assert data.mnist(raw, split="test").classes == datasets.MNIST.classes
    for index in range(0, 10_000, 97):
        torch.testing.assert_close(ours[index], theirs[index], rtol=0, atol=0)


def test_cifar_binary_files_are_read_in_order(tmp_path):
    (folder := tmp_path / "cifar-10-batches-bin").mkdir()
    for name, rows in (("data_batch_4.bin", range(3, 6)), ("data_batch_2.bin", range(3))):
        (folder / name).write_bytes(b"".join(bytes([LABELS[row]]) + COLOUR[row].tobytes() for row in rows))
    (folder / "batches.meta.txt").write_bytes(b"airplane\r\nautomobile\r\n\r\n")
    assert_holds(data.cifar10(tmp_path), COLOUR, LABELS)
    assert data.cifar10(folder).classes == ["airplane", "automobile"]


def test_cifar100_takes_the_fine_label(tmp_path):
    (tmp_path / "test.bin").write_bytes(bytes([7, 99]) + COLOUR[0].tobytes())
    assert_holds(data.cifar100(tmp_path, split="test"), COLOUR[:1], [99])


@pytest.mark.parametrize(("protocol", "key"), [(2, str), (4, str.encode), (5, str)])
def test_cifar_pickles_are_read(tmp_path, protocol, key):
    (folder := tmp_path / "cifar-100-python").mkdir()
    batch = {key("data"): COLOUR.reshape(6, -1), key("fine_labels"): list(np.array(LABELS))}
    (folder / "train").write_bytes(pickle.dumps(batch, protocol))
    (folder / "meta").write_bytes(pickle.dumps({key("fine_label_names"): [key("apple")]}, protocol))
    assert_holds(data.cifar100(tmp_path), COLOUR, LABELS)
    assert data.cifar100(tmp_path).classes == ["apple"]


def test_a_cifar_pickle_from_python_2_is_read(tmp_path):
    # The published files were written by Python 2, whose byte strings no Python 3 pickler emits.
    array = (
        b"cnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\x00\x85U\x01b\x87R(K\x01K\x01M\x00\x0c\x86"
        b"cnumpy\ndtype\nU\x02u1K\x00K\x01\x87R(K\x03U\x01|NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\x00tb"
        b"\x89T\x00\x0c\x00\x00" + COLOUR[0].tobytes() + b"tb"
    )
    (tmp_path / "test_batch").write_bytes(b"\x80\x02}(U\x04data" + array + b"U\x06labels]K\x03au.")
    assert_holds(data.cifar10(tmp_path, split="test"), COLOUR[:1], [3])


def test_a_pickle_that_would_run_code_is_refused(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (tmp_path / "data_batch_1").write_bytes(pickle.dumps({"data": MakesFolder()}))
    with pytest.raises(InputError, match=r"data_batch_1.*would call"):
        data.cifar10(tmp_path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("content", [b"", bytes(3000), bytes([10]) + bytes(3072)], ids=["empty", "cut", "label"])
def test_a_damaged_cifar_file_is_named(tmp_path, content):
    (tmp_path / "data_batch_1.bin").write_bytes(content)
    with pytest.raises(InputError, match=r"data_batch_1\.bin is not a whole CIFAR-10 file"):
        data.cifar10(tmp_path)


@pytest.mark.parametrize(
    ("arrays", "pixels"),
    [
        ({"x": GREY, "y": np.uint8(LABELS)}, GREY[:, None]),
        ({"X_train": COLOUR, "y_train": np.array(LABELS, ">i4")}, COLOUR),
        ({"train_images": COLOUR.transpose(0, 2, 3, 1), "train_labels": np.array(LABELS)[:, None]}, COLOUR),
    ],
)
def test_npz_images_are_read_under_the_usual_names_and_layouts(tmp_path, arrays, pixels):
    np.savez_compressed(tmp_path / "a.npz", **arrays)
    assert_holds(data.npz(tmp_path / "a.npz"), pixels, LABELS)


def test_npz_numbers_get_torchs_types_and_words_become_classes(tmp_path):
    np.savez(tmp_path / "train.npz", np.array([[0.5], [1.5]]), np.array(["dog", "cat"]))
    np.savez(tmp_path / "test.npz", x=np.uint16([[300, 2]]), y=np.array([[0.25]]))
    assert data.npz(tmp_path).classes == ["cat", "dog"]
    torch.testing.assert_close(data.npz(tmp_path)[0], (torch.tensor([0.5]), 1))
    torch.testing.assert_close(data.npz(tmp_path, split="test")[0], (torch.tensor([300, 2]), torch.tensor([0.25])))


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"x": GREY, "y": LABELS}, {"split": "test"}, "no test arrays. Name them x_test and y_test"),
        ({"pixels": GREY, "y": LABELS}, {}, "holds pixels, y, but no train arrays"),
        ({"x": GREY, "y": LABELS[1:]}, {}, "one target each"),
        ({"x": np.array([{}]), "y": [0]}, {}, "arrays of numbers"),
        ({"x": np.zeros((1, 3)), "y": [0]}, {"size": 8}, "Only images"),
    ],
)
def test_an_unusable_npz_file_is_named(tmp_path, arrays, options, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=rf"a\.npz.*{message}"):
        data.npz(tmp_path / "a.npz", **options)


def test_options_fit_grey_images_to_a_colour_model(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.full((1, 28, 28), 51, np.uint8), y=[0])
    image, _ = data.npz(tmp_path / "a.npz", size=(32, 16), channels=3, mean=[0, 0.1, 0.2], std=0.5)[0]
    torch.testing.assert_close(image, torch.tensor([0.4, 0.2, 0.0]).view(3, 1, 1).expand(3, 32, 16))


def test_a_limit_keeps_the_same_samples_and_every_class_of_a_sorted_set(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.zeros((300, 1)), y=np.arange(300) // 100)
    first, second = (data.npz(tmp_path / "a.npz", limit=30).targets.tolist() for _ in range(2))
    assert (first, len(first), set(first)) == (second, 30, {0, 1, 2})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chanels": 3}, "Did you mean channels"),
        ({"channels": 2}, "1 or 3"),
        ({"size": [1, 2, 3]}, "height, width"),
        ({"std": 0}, "std must be"),
        ({"mean": [0, 0, 0]}, "3 values for 1 channel"),
        ({"split": "dev"}, "split must be"),
    ],
)
def test_a_wrong_option_is_named(tmp_path, options, message):
    write_idx(tmp_path)
    with pytest.raises(InputError, match=message):
        data.mnist(tmp_path, **options)


def fake_torchvision(monkeypatch, fetch):
    datasets = types.SimpleNamespace(MNIST=fetch)
    monkeypatch.setitem(sys.modules, "torchvision", types.SimpleNamespace(datasets=datasets))
    monkeypatch.setitem(sys.modules, "torchvision.datasets", datasets)


def test_a_set_is_downloaded_only_on_request_and_only_once(tmp_path, monkeypatch):
    calls = []
    fake_torchvision(monkeypatch, lambda root, download: calls.append(write_idx(Path(root, "MNIST", "raw"))))
    with pytest.raises(InputError, match=r"does not exist.*download = true"):
        data.mnist(tmp_path / "new")
    assert [len(data.mnist(tmp_path / "new", download=True)) for _ in range(2)] == [6, 6]
    assert len(calls) == 1


def test_a_failed_download_says_where_to_put_the_files(tmp_path, monkeypatch):
    def offline(root, download):
        raise OSError("no route")

    fake_torchvision(monkeypatch, offline)
    with pytest.raises(InputError, match=r"no route.*Copy its files to"):
        data.mnist(tmp_path, download=True)


def test_labels_in_bytes_are_utf_8_or_refused(tmp_path):
    file, words = tmp_path / "words.npz", ["caf\u00e9", "caf\u00e8"]
    np.savez(file, x=np.zeros((2, 3)), y=np.char.encode(words, "utf-8"))
    assert data.npz(file).classes == sorted(words)
    for arrays in ({"y": np.char.encode(words, "latin-1")}, {"y": [0, 1], "classes": np.char.encode(words, "latin-1")}):
        np.savez(file, x=np.zeros((2, 3)), **arrays)
        with pytest.raises(InputError, match=r"words\.npz has the label b'caf.*not UTF-8"):
            data.npz(file)
