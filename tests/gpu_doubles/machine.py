"""The simulated GPU that the doubles share. Queued work runs only when its stream is synchronised."""

import itertools
import threading
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

POISON = 0xFF
"""Memory that holds nothing yet reads as NaN."""

DEFAULT_STREAM = 1

current = None
"""The machine in use; `install` sets it."""


class Violation(BaseException):
    """A rule of the API was broken. Not an Exception, so that the code under test cannot swallow it."""


@dataclass
class Work:
    run: object
    uses: list
    """Device addresses, and ids of execution contexts, that must stay as they are until it has run."""
    milliseconds: float = 0.0


@dataclass
class Capture:
    thread: int
    is_global: bool
    work: list = field(default_factory=list)
    spoiled: bool = False


@dataclass
class Queue:
    flags: int
    pending: list = field(default_factory=list)
    capture: Capture | None = None
    clock: float = 0.0


class _ThreadState(threading.local):
    depth = 0


class Machine:
    def __init__(self):
        self.name, self.capability, self.multiprocessors, self.driver = "Double GPU", (8, 7), 16, 12060
        self.devices = 1
        self.capturable = True
        self.start_failure = None
        """A severity's name and what TensorRT logs when it cannot start CUDA."""
        self.during_build = lambda step: None
        self.timed, self.steps_built, self.compiled = 0, 0, 0
        """Kinds of layer whose kernels were timed, steps of builds, and what TensorRT-RTX compiled."""
        self.output_gain = 1.0
        """Anything else makes new engines give wrong numbers."""
        self.initialised = False
        self.calls, self.violations, self.builds, self.downloads = [], [], [], []
        self.live = Counter()
        self.memory, self.pinned, self.queues = {}, {}, {}
        self.thread = _ThreadState()
        self._numbers = itertools.count(DEFAULT_STREAM + 1)
        self._fault = None
        self._lock = threading.RLock()

    def require(self, condition, rule):
        if not condition:
            self.violations.append(rule)
            raise Violation(rule)

    def fail(self, call, after=0, error=None):
        """Make one call fail, `after` others of that name: in its API's own way, or by raising `error`."""
        self._fault = [call, after, error]

    def enter(self, call, needs_context=True):
        """Record a call; returns whether it is the one that must fail."""
        self.require(self.thread.depth or not needs_context, f"{call} with no context current")
        self.calls.append(call)
        if self._fault and self._fault[0] == call:
            self._fault[1] -= 1
            if self._fault[1] < 0:
                error, self._fault = self._fault[2], None
                if error:
                    raise error
                return True
        return False

    def count(self, kind, change):
        with self._lock:
            self.live[kind] += change

    def destroyed(self, kind, identity=None):
        """A destructor cannot raise, so it only records what it breaks."""
        self.count(kind, -1)
        if not self.thread.depth:
            self.violations.append(f"{kind} freed with no context current")
        if self.in_use(identity):
            self.violations.append(f"{kind} freed before its stream was synchronised")

    def in_use(self, identity):
        queues = list(self.queues.values())
        return any(identity in work.uses for queue in queues for work in list(queue.pending))

    def spoil_captures(self):
        """Allocating and freeing are forbidden during this thread's capture, or any global one."""
        for queue in list(self.queues.values()):
            capture = queue.capture
            if capture and (capture.is_global or capture.thread == threading.get_ident()):
                capture.spoiled = True

    def allocate(self, size):
        # Aligned to 256 bytes and no better, which is all that CUDA promises.
        address = (next(self._numbers) << 36) + 256
        self.memory[address] = np.full(size, POISON, np.uint8)
        return address

    def holds(self, address):
        base = (address >> 36 << 36) + 256
        return base in self.memory and 0 <= address - base < self.memory[base].size

    def view(self, address, size):
        base = (address >> 36 << 36) + 256
        self.require(base in self.memory, "device memory is not allocated")
        start = address - base
        self.require(0 <= start <= self.memory[base].size - size, "device buffer is too small")
        return self.memory[base][start : start + size]

    def new_queue(self, flags):
        handle = next(self._numbers)
        self.queues[handle] = Queue(flags)
        return handle

    def queue(self, handle):
        self.require(handle, "the default stream is used")
        self.require(handle in self.queues, "no such stream")
        return self.queues[handle]

    def submit(self, handle, work):
        queue = self.queue(handle)
        (queue.capture.work if queue.capture else queue.pending).append(work)

    def drain(self, handle):
        queue = self.queue(handle)
        self.require(not queue.capture, "a stream is synchronised during its capture")
        while queue.pending:
            work = queue.pending.pop(0)
            queue.clock += work.milliseconds
            work.run()

    def problems(self):
        """Violations so far, and whatever has not been released."""
        return self.violations + [f"{count} {kind} left" for kind, count in self.live.items() if count]
