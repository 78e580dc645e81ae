"""Who stands by. Devices only dial out, so all that is known of one that waits is that it keeps asking to join."""

import time
from collections import OrderedDict

from splitrt._runs.keyring import Grant
from splitrt._transport.calls import Enrol, Standby

#: A device that was refused asks again within two seconds. One that has not done so in twice that time is gone.
_GONE_S = 4.0


class StandbyList:
    """The devices that were lately refused, each under the secret of its process."""

    def __init__(self) -> None:
        self._heard: OrderedDict[str, tuple[float, Standby]] = OrderedDict()

    def add(self, grant: Grant, request: Enrol, address: str, reason: str) -> None:
        self.remove(request)
        if grant.role != "operator":
            name = request.name or grant.name
            device = Standby(name, grant.role, request.hostname, address, request.stays, reason)
            self._heard[request.process] = time.monotonic(), device

    def remove(self, request: Enrol) -> None:
        self._forget_the_gone()
        self._heard.pop(request.process, None)

    def devices(self) -> list[Standby]:
        """Helpers first."""
        self._forget_the_gone()
        devices = (device for _, device in self._heard.values())
        return sorted(devices, key=lambda each: (each.role != "helper", each.name or "", each.hostname))

    def _forget_the_gone(self) -> None:
        while self._heard and time.monotonic() - next(iter(self._heard.values()))[0] > _GONE_S:
            self._heard.popitem(last=False)
