"""What some work would ask of a GPU: launches, reads by the host, and memory."""

import weakref

import torch
from pretend import is_marked, memory_of, tensors_in
from torch.utils._python_dispatch import TorchDispatchMode

# The host waits for these: their results, or the shapes of their results, come from the device.
_READS = {"_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "_linalg_check_errors"}
_READS |= {"_unique2", "unique_dim", "unique_consecutive", "bincount"}
_NO_KERNEL = {"empty", "new_empty", "empty_like", "empty_strided", "scalar_tensor", "_unsafe_view", "resize_"}


class Counts(TorchDispatchMode):
    """Counts the operations that compute, and not views. Enter it inside `pretend_cuda(on_read=counts.read)`.

    Attributes:
        peak: The most bytes that were held at once by tensors made meanwhile.
    """

    def __init__(self):
        super().__init__()
        self.launches = self.reads = self.held = self.peak = 0
        self.known = weakref.WeakSet()

    def read(self):
        self.reads += 1

    def _release(self, size):
        self.held -= size

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name, inputs = operator.overloadpacket.__name__, tensors_in(args, kwargs)
        with torch._C.DisableTorchFunction():
            result = operator(*args, **(kwargs or {}))
            by_mask = name == "index" and any(tensor.dtype == torch.bool for tensor in inputs[1:])
        if (name in _READS or by_mask) and any(map(is_marked, inputs)):
            self.read()
        if not operator.is_view and name not in _NO_KERNEL and name != "_local_scalar_dense":
            self.launches += 1
        self.known.update(map(memory_of, inputs))
        for memory in map(memory_of, tensors_in(result)):
            if isinstance(memory, torch.UntypedStorage) and memory not in self.known:
                self.known.add(memory)
                self.held += memory.nbytes()
                weakref.finalize(memory, self._release, memory.nbytes())
        self.peak = max(self.peak, self.held)
        return result
