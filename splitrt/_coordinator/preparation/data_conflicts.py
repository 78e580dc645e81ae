"""Where clients' data cannot be trained on together, though each client's is in order."""

from collections.abc import Iterator, Mapping

from splitrt._data.classes import agree
from splitrt._data.formats.idx import GARMENTS
from splitrt._data.sketch import is_same
from splitrt._job.settings import Job
from splitrt._transport.messages import DataSummary
from splitrt._words import some

_GIVE_PATHS = "Give every client its path, with --data or as its `data` in the job."

Datasets = Mapping[str, DataSummary]


def conflicts(job: Job, datasets: Datasets, test_classes: list[str] | None) -> Iterator[str]:
    """Each with its fix. The first of `datasets` is the one that the others are compared with."""
    first = next(iter(datasets))
    others = [name for name, dataset in datasets.items() if not _is_same_whole(dataset, datasets[first])]
    if others or not job.data.partition:
        yield from _about_paths(datasets)
    if others and job.data.partition:
        yield (
            f'data.partition = "{job.data.partition}" is for dividing one dataset that all clients load in one order, '
            f"but {some(others)} loaded other data than {first}, and each would drop all but a share of its own. "
            "Remove data.partition from the job if each client has its own data."
        )
    unknown = [name for name in list(datasets)[1:] if is_same(datasets[name].sketch, datasets[first].sketch) is None]
    if unknown and job.data.partition:
        yield (
            f"data.partition needs all clients to load the same dataset, and that of {some(unknown)} cannot be "
            f"compared with that of {first}: a sample cannot be read alike twice, and the labels are no help. Take "
            "the dataset's random numbers from torch or NumPy, or remove data.partition and divide it in data.load."
        )
    yield from _about_the_sample(job, datasets)
    yield from _about_streams(datasets)
    yield from _about_mapped_labels(job, datasets, test_classes)
    yield from _about_private_labels(job, datasets)


def _about_paths(datasets: Datasets) -> Iterator[str]:
    given = [name for name, dataset in datasets.items() if dataset.has_path]
    if given and (without := [name for name in datasets if name not in given]):
        yield f"No --data was given to {some(without)}, unlike to {given[0]}, and data.load uses it. {_GIVE_PATHS}"


def _about_the_sample(job: Job, datasets: Datasets) -> Iterator[str]:
    names_paths = job.data.path or any(client.data for client in job.clients)
    fell_back = all(not dataset.has_path and dataset.classes == GARMENTS for dataset in datasets.values())
    if names_paths and fell_back and not job.data.load.endswith(":fashion_mnist_sample"):
        yield f"The job names a data path, but no client was given --data, and all took Fashion-MNIST. {_GIVE_PATHS}"


def _about_streams(datasets: Datasets) -> Iterator[str]:
    """Streams without an end weigh the same, but a round's samples cannot be set against a dataset's length."""
    endless = [name for name, dataset in datasets.items() if dataset.is_endless]
    if counted := endless and [name for name in datasets if name not in endless]:
        yield (
            f"The stream of {some(endless)} showed no end, so its weight in the average cannot be set against the "
            f"{datasets[counted[0]].samples:,} samples of {counted[0]}. Give the stream a __len__."
        )


def _about_mapped_labels(job: Job, datasets: Datasets, test_classes: list[str] | None) -> Iterator[str]:
    """The code that maps one client's labels may by chance leave another's as they were, and so go unseen there."""
    mapped = [name for name, dataset in datasets.items() if dataset.has_mapped_labels]
    lists = [*filter(None, [*(dataset.classes for dataset in datasets.values()), test_classes])]
    if mapped and lists and not job.data.classes:
        classes = agree(lists)
        if any(names != classes[: len(names)] for names in lists):
            yield (
                f"The dataset of {some(mapped)} maps its labels itself, while other datasets list differing classes, "
                "so it is unclear whether their labels are to be renumbered. Give every dataset the same `classes`, "
                "which its labels index, or none."
            )


def _about_private_labels(job: Job, datasets: Datasets) -> Iterator[str]:
    ranges = {(tuple(dataset.classes or ()), dataset.label_classes) for dataset in datasets.values()}
    if job.privacy.label_epsilon and len(ranges) > 1:
        yield (
            "privacy.label_epsilon hides a label only among the classes that its client has, and the clients have "
            "different ones. List all classes in data.classes."
        )


def _is_same_whole(one: DataSummary, other: DataSummary) -> bool:
    """Whether two clients loaded the same dataset before the partition, as far as can be told."""
    lengths = {each.stats.loaded_samples for each in (one, other) if each.stats} - {None}
    return len(lengths) < 2 and one.classes == other.classes and is_same(one.sketch, other.sketch) is not False
