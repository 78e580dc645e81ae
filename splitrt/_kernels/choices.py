"""Which kernel computes what. All processes of a machine, and all its runs, keep to the first choice that was made."""

import hashlib
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager

import filelock
import torch

from splitrt._hardware.cache import cache_path, read_cached, write_cached
from splitrt._hardware.describe import hardware
from splitrt._kernels.stock import STOCK

#: A process that holds the lock for longer has been stopped, and the others go on without it.
_LOCK_WAIT_S = 60.0


class KernelChoices:
    """One device's choices: those of the run so far, else those on its disk, else new ones while it is `tuning`."""

    def __init__(self, batch_size: int, recorded: Mapping[str, str] | None = None) -> None:
        cpu = torch.device("cpu")
        processor = hardware(cpu), torch.backends.cpu.get_cpu_capability(), torch.get_num_threads(), torch.__version__
        self._prefix = f"{hashlib.sha256(repr(processor).encode()).hexdigest()[:8]} batch {batch_size} "
        self._recorded = dict(recorded or {})
        self._path = cache_path(cpu, ("kernels", self._prefix), folder="kernels")
        #: Those that this device goes by.
        self.used: dict[str, str] = {}
        #: Whether the optimizer could make a whole step of noise in place of a zero gradient, as Adam does.
        self.keeps_zero_gradients = True
        self.is_tuning = False
        self._left_s = 0.0
        self._lock_wait_s = _LOCK_WAIT_S

    @contextmanager
    def tuning(self, budget_s: float) -> Iterator[None]:
        """Kinds of work that are met in here get a choice. Once the budget is spent, new ones get stock."""
        self.is_tuning, self._left_s = True, budget_s
        try:
            yield
        finally:
            self.is_tuning = False

    def get(self, kind: str) -> str:
        return self.used.get(self._prefix + kind, STOCK)

    def choose(self, kind: str, contest: Callable[[], str]) -> str:
        """The choice for this kind of work. `contest` makes it if nobody has yet."""

        def within_budget() -> str:
            if self._left_s <= 0:
                return STOCK
            began_s = time.thread_time()
            winner = contest()
            self._left_s -= time.thread_time() - began_s
            return winner

        key = self._prefix + kind
        if self.is_tuning and key not in self.used:
            with self._stored() as stored:
                if key not in stored:
                    stored[key] = self._recorded.get(key) or within_budget()
                self.used[key] = self._recorded.get(key, stored[key])
        return self.get(kind)

    def adopt(self, earlier: Mapping[str, str]) -> bool:
        """Go by the choices under which a cached profile was measured, unless others now hold."""
        if not earlier:
            return True
        with self._stored() as stored:
            holding = stored | self._recorded
            if any(holding.get(key, name) != name for key, name in earlier.items()):
                return False
            stored.update({**earlier, **stored})
        self.used.update(earlier)
        return True

    @contextmanager
    def _stored(self) -> Iterator[dict[str, str]]:
        """The choices on disk, to read and to add to. Without a usable disk, each process decides for itself."""
        with ExitStack() as stack:
            try:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                stack.enter_context(filelock.FileLock(self._path.with_suffix(".lock"), self._lock_wait_s))
                self._lock_wait_s = _LOCK_WAIT_S
            except (OSError, NotImplementedError):  # A timeout is an OSError too.
                self._lock_wait_s = 0  # Until the lock is seen to be free again.
            stored = read_cached(self._path, dict[str, str]) or {}
            count = len(stored)
            yield stored
            if len(stored) != count:
                write_cached(self._path, stored)
