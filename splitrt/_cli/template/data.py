"""The job's data. Return any torch Dataset of (input, target) pairs.

Without a path this trains on the Fashion-MNIST sample that comes with splitrt. With one, it reads your images from
PATH/train/CLASS/ and PATH/test/CLASS/. splitrt.data also reads CSV, MNIST, CIFAR and .npz files.
"""

from torch.utils.data import Dataset

from splitrt.data import fashion_mnist_sample, image_folder


def load(client: str, path: str | None) -> Dataset:
    """Runs on each client, with its name and its --data. The samples never leave it."""
    return read(path, "train")


def test(path: str | None = None) -> Dataset:
    """Runs on the coordinator, with the job's data.path."""
    return read(path, "test")


def read(path: str | None, split: str) -> Dataset:
    if path is None:
        return fashion_mnist_sample(split=split)
    return image_folder(path, split=split, size=28, channels=1)
