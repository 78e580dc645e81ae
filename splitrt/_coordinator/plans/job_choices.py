"""What the job leaves to the planner, and what it pins."""

from splitrt._algorithm.codec_choice import LOSSY_CHOICES
from splitrt._job.extensions import name_of
from splitrt._job.settings import ClientSettings, DeviceSettings, Job
from splitrt._transport.blobs import CodecName
from splitrt._types.profiles import Cuts


def codec_choices(job: Job) -> list[CodecName]:
    if job.wire.codec == "lossy":
        return list(LOSSY_CHOICES)
    return ["none", "packed"] if job.wire.codec == "auto" else [name_of(job.wire.codec)]


def may_round_frozen(job: Job) -> bool:
    """Clients validate with the frozen weights that they hold, and those figures must be the model's own."""
    return job.wire.codec == "lossy" and not job.data.validate


def pinned_cuts(job: Job, device: DeviceSettings) -> Cuts | None:
    own = device.cuts if isinstance(device, ClientSettings) else None
    return own or (None if job.plan.cuts == "auto" else job.plan.cuts)
