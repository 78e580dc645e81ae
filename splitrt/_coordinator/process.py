"""The coordinator's process: it binds, writes the tickets, trains, and leaves folder and devices in order."""

import contextlib
from collections.abc import Sequence
from typing import Protocol

from splitrt._coordinator.global_model import GlobalModel
from splitrt._coordinator.live_fleet import LiveFleet, StoppedError
from splitrt._coordinator.muster import Muster
from splitrt._coordinator.training import Training
from splitrt._coordinator.watcher import Watcher
from splitrt._errors import InputError, RunError, SplitrtError
from splitrt._job.settings import Job
from splitrt._runs.folder import RunFolder
from splitrt._runs.keyring import publish, read_keyring
from splitrt._runs.writer import RunWriter
from splitrt._transport.addresses import Address, advertised
from splitrt._transport.endpoint import Endpoint
from splitrt._transport.inbox import Inbox
from splitrt._transport.keys import new_key_pair
from splitrt._transport.messages import Finish

DEFAULT_ADDRESS = Address("*", 5570)
#: The farewell may queue behind weights on a slow link. Devices that a starter will end anyway need not get it.
_FAREWELL_S, _BRIEF_FAREWELL_S = 45.0, 5.0


class Starter(Protocol):
    """Starts the job's devices. Without one, the user does."""

    #: Whether an error in the job's code or data on one device should end the run, as it should on one machine.
    strict: bool

    def start(self, folder: RunFolder, inbox: Inbox) -> None:
        """Start them with the folder's tickets, and put an `Exited` in the inbox for each that ends."""


def coordinate(
    job: Job,
    run: RunWriter,
    watcher: Watcher,
    *,
    resume: bool,
    listen: Address | None = None,
    advertise: Sequence[Address] = (),
    starter: Starter | None = None,
) -> None:
    """Train until the job's last round is committed, or the operator stops the run."""
    model = GlobalModel(job)
    if saved := run.saved_model():
        model.restore(saved)
    was_killed = resume and not run.had_ended()
    with contextlib.closing(_bind(run, resume, listen, advertise)) as endpoint:
        fleet = LiveFleet(job, model, run, endpoint, watcher, strict=bool(starter and starter.strict))
        farewell = Finish(1, "The coordinator failed.")
        try:
            watcher.listening(run, read_keyring(run).addresses)
            if starter:
                starter.start(run, endpoint.inbox)
            if len(run.rounds) < job.train.rounds:
                Training(job, model, fleet, run, watcher).run(resume, others_may_come=starter is None)
            elif was_killed and not starter:  # Its devices have yet to hear that the last round was saved.
                Muster(job, fleet).call_roll(resumed=True, others_may_come=True)
            run.end("finished")
            farewell = Finish(0, "The run has finished.")
        except (StoppedError, KeyboardInterrupt) as stop:
            farewell = Finish(0, "The run was stopped.")
            run.end("stopped")
            if isinstance(stop, KeyboardInterrupt):
                raise
        except Exception as error:
            farewell = Finish(1, f"The run failed: {error}")
            with contextlib.suppress(SplitrtError):  # The disk may be full.
                run.end("failed", str(error))
            if isinstance(error, OSError):
                raise RunError(f"The coordinator failed: {error}. Mend that, and continue with --resume.") from error
            raise
        finally:
            fleet.finish(farewell)
            endpoint.close(linger_s=_BRIEF_FAREWELL_S if starter else _FAREWELL_S)


def _bind(run: RunWriter, resume: bool, listen: Address | None, advertise: Sequence[Address]) -> Endpoint:
    """A resumed run takes its old key and port, so that the tickets out there still work."""
    old = read_keyring(run) if run.keys_file.exists() else None
    keys = old.coordinator if old else new_key_pair()
    address = listen or (old.bound if old and resume else DEFAULT_ADDRESS)
    endpoint = None
    if old and resume and address.port == 0:
        with contextlib.suppress(InputError):
            endpoint = Endpoint(keys, Address(address.host, old.bound.port))
    endpoint = endpoint or Endpoint(keys, address)
    try:
        assert endpoint.address
        chosen = advertise or (old.chosen if old and resume and old.bound == endpoint.address else ())
        advertised(endpoint.address, chosen)  # A bad choice is refused before the folder holds a run.
        run.begin()  # Once there are tickets, there must be a run to resume.
        publish(run, keys, endpoint.address, chosen)
    except BaseException:
        endpoint.close()
        raise
    return endpoint
