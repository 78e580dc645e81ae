import numpy as np
import pytest
import torch
from PIL import Image

from splitrt._data.batches import Batches
from splitrt._data.classes import agree, class_names
from splitrt._errors import InputError
from splitrt._job.settings import TrainSettings
from splitrt.data import image_folder


def save(file, image=None, **options):
    file.parent.mkdir(parents=True, exist_ok=True)
    (image or Image.new("RGB", (8, 8))).save(file, **options)


@pytest.mark.parametrize(
    ("name", "image", "colour"),
    [
        ("a.JPG", Image.new("RGB", (300, 70), (255, 0, 0)), (1, 0, 0)),
        ("a.jpeg", Image.new("CMYK", (9, 9), (255, 0, 0, 0)), (0, 1, 1)),
        ("a.png", Image.new("L", (3, 5), 51), (0.2, 0.2, 0.2)),
        ("a.png", Image.fromarray(np.full((4, 4), 13107, np.uint16)), (0.2, 0.2, 0.2)),
        ("a.PNG", Image.new("RGBA", (9, 9), (0, 0, 255, 255)), (0, 0, 1)),
        ("a.png", Image.new("RGBA", (9, 9), (0, 0, 255, 0)), (1, 1, 1)),
        ("deeper/a.gif", Image.new("RGB", (9, 9), (0, 255, 0)), (0, 1, 0)),
        ("a.tif", Image.fromarray(np.full((4, 4), 0.2, np.float32)), (0.2, 0.2, 0.2)),
        ("a.tif", Image.fromarray(np.full((4, 4), 13107, ">u2")), (0.2, 0.2, 0.2)),
        ("a.pgm", Image.fromarray(np.full((4, 4), 13107, np.int32)), (0.2, 0.2, 0.2)),
        ("a.jp2", Image.new("RGB", (32, 32), (255, 0, 0)), (1, 0, 0)),
        ("a.tga", Image.new("RGB", (9, 9), (0, 0, 255)), (0, 0, 1)),
        ("a.bmp", Image.new("1", (9, 9), 1), (1, 1, 1)),
    ],
)
def test_any_kind_of_image_becomes_what_a_viewer_shows(tmp_path, name, image, colour):
    save(tmp_path / "cat" / name, image)
    (pixels, _), (grey, _) = image_folder(tmp_path, size=(6, 4))[0], image_folder(tmp_path, channels=1)[0]
    torch.testing.assert_close(pixels, torch.tensor(colour).float().view(3, 1, 1).expand(3, 6, 4), atol=0.01, rtol=0)
    assert grey.shape == (1, 224, 224)


def test_deep_images_keep_all_their_bits(tmp_path):
    faint, floats = np.array([[1, 2], [3, 200]], np.uint16), np.array([[-3.5, 0.001], [1, 900]], np.float32)
    save(tmp_path / "cat" / "a.png", Image.fromarray(faint))
    save(tmp_path / "cat" / "b.tiff", Image.fromarray(floats))
    dataset = image_folder(tmp_path, size=2, channels=1)
    np.testing.assert_allclose(dataset[0][0][0], faint / 65535, rtol=1e-6)
    np.testing.assert_allclose(dataset[1][0][0], floats, rtol=1e-6)


@pytest.mark.parametrize(("value", "words"), [(np.int32(70_000), "32-bit integers"), (np.float32("nan"), "NaN")])
def test_values_that_are_no_picture_are_refused_at_the_start(tmp_path, value, words):
    save(tmp_path / "cat" / "odd.tif", Image.fromarray(np.full((4, 4), value)))
    with pytest.raises(InputError, match=rf"odd\.tif has .*{words}"):
        image_folder(tmp_path)


def test_an_image_with_an_odd_ending_is_read_or_named(tmp_path):
    names = ["1.2.840.113", "h.jpg_large", "photo.jpg.1"]
    for name in names:
        save(tmp_path / "cat" / name, format="JPEG")
    (tmp_path / "cat" / "notes.txt").write_text("no image")
    assert [file.name for file in image_folder(tmp_path).files] == names
    (tmp_path / "cat" / "1.2.840.114").write_bytes(bytes(128) + b"DICM")
    with pytest.raises(InputError, match=r"1\.2\.840\.114 cannot be read"):
        image_folder(tmp_path)


def test_no_image_is_passed_over_for_its_name(tmp_path):
    save(tmp_path / "cat" / "download", format="PNG")
    (tmp_path / "cat" / "LICENSE").write_text("no image")
    assert len(image_folder(tmp_path)) == 1
    (tmp_path / "cat" / "scan.dcm").write_bytes(bytes(128) + b"DICM")
    with pytest.raises(InputError, match=r"scan\.dcm cannot be read"):
        image_folder(tmp_path)


@pytest.mark.parametrize(
    ("names", "split"),
    [
        (["loose.png", "cat/a.png"], "train"),
        (["train/loose.png", "train/cat/a.png"], "train"),
        (["train/loose.png", "train/cat/a.png", "test/cat/a.png", "notes/a.png"], "train"),
        (["test/loose.png", "test/cat/a.png", "val/cat/a.png", "train/cat/a.png"], "test"),
    ],
)
def test_an_image_beside_the_class_folders_is_named(tmp_path, names, split):
    for name in names:
        save(tmp_path / name)
    with pytest.raises(InputError, match=r"loose\.png is in no class folder"):
        image_folder(tmp_path, split=split)


def test_exif_rotation_is_applied(tmp_path):
    left_is_white = np.zeros((64, 64), np.uint8)
    left_is_white[:, :32] = 255
    exif = Image.Exif()
    exif[0x0112] = 6  # To be shown turned a quarter clockwise, which brings the left to the top.
    save(tmp_path / "cat" / "a.jpg", Image.fromarray(left_is_white), exif=exif)
    assert image_folder(tmp_path, size=2, channels=1)[0][0].round().tolist() == [[[1, 1], [0, 0]]]


def test_hidden_files_and_other_clutter_are_passed_over(tmp_path):
    save(tmp_path / "cat" / "a.png")
    for name in ("cat/._a.png", "cat/Thumbs.db", "cat/.cache/b.png", ".git/c.png", "__MACOSX/cat/a.png", "notes.txt"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("no image")
    (tmp_path / "cat" / "loop").symlink_to(tmp_path / "cat")
    dataset = image_folder(tmp_path)
    assert (dataset.classes, len(dataset)) == (["cat"], 1)


def test_class_numbers_agree_across_clients_and_across_spellings_of_an_accent(tmp_path):
    for name in ("pi/bee", "pi/e\u0301lan", "nano/ant", "nano/\u00e9lan"):
        save(tmp_path / name / "a.png")
    datasets = [image_folder(tmp_path / client, size=2) for client in ("pi", "nano")]
    classes = agree(map(class_names, datasets))
    labels = [
        Batches(dataset, TrainSettings(shuffle=False), "pi", classes).get(1, 0).data[1].tolist() for dataset in datasets
    ]
    assert labels == [[1, 2], [0, 2]]


def test_splits_are_found_and_training_images_never_pass_for_test_images(tmp_path):
    for name in ("split/Train/cat", "split/val/dog", "flat/car", "flat/train"):
        save(tmp_path / name / "a.png")
    assert [image_folder(tmp_path / "split", split=split).classes for split in ("train", "test")] == [["cat"], ["dog"]]
    assert image_folder(tmp_path / "flat").classes == ["car", "train"]
    with pytest.raises(InputError, match="has no test images"):
        image_folder(tmp_path / "flat", split="test")


@pytest.mark.parametrize("names", [["a.png"], ["train/a.png", "test/a.png"]])
def test_images_without_classes_are_refused(tmp_path, names):
    for name in names:
        save(tmp_path / name)
    with pytest.raises(InputError, match="have no classes"):
        image_folder(tmp_path)


def test_an_empty_folder_is_a_client_without_samples(tmp_path):
    assert len(image_folder(tmp_path)) == 0


def test_a_corrupt_file_is_named(tmp_path):
    file = tmp_path / "cat" / "bad.png"
    save(file, Image.effect_noise((64, 64), 50))
    file.write_bytes(file.read_bytes()[:1000])
    with pytest.raises(InputError, match=r"pi, sample 0: .*bad\.png cannot be read"):
        Batches(image_folder(tmp_path), TrainSettings(), "pi").get(1, 0)
    file.write_bytes(b"")
    with pytest.raises(InputError, match=r"bad\.png cannot be read"):
        image_folder(tmp_path)


def test_unlabelled_test_images_give_way_to_the_validation_images(tmp_path):
    for folder in ("train/cat", "val/dog", "test"):
        save(tmp_path / folder / "a.png")
    assert image_folder(tmp_path, split="test").classes == ["dog"]
