"""What the job leaves to the planner, and what it pins."""

from typing import cast

from splitrt._job.extensions import name_of
from splitrt._job.settings import ClientSettings, DeviceSettings, Job
from splitrt._transport.blobs import CodecName
from splitrt._types.profiles import Cuts


def codec_choices(job: Job) -> list[CodecName]:
    return ["none", "packed"] if job.wire.codec == "auto" else [cast(CodecName, name_of(job.wire.codec))]


def pinned_cuts(job: Job, device: DeviceSettings) -> Cuts | None:
    own = device.cuts if isinstance(device, ClientSettings) else None
    return own or (None if job.plan.cuts == "auto" else job.plan.cuts)
