"""Store draws as a dictionary of tensors, and open such a state again.

- `format2` defines how modules are stored, and `format1` migrates the format before it.
- `format3`, the current format, adds `checksums` of the tensors and `probes` of the values.
- `rebuilding` checks a state and makes new paths from it, whatever its format.
- `loading` puts a state into existing paths, if `structure` finds that they have the same classes and shapes.

Two words are used throughout. A *path* is the dotted name of a module or buffer, as in `named_modules()`. The
*receiver* is the draws that a state is loaded into. A state never holds code, so a module with code of its own, such as
a user's network, is copied from the receiver.
"""

from .format3 import FORMAT, state_of
from .loading import load
from .rebuilding import rebuild
from .structure import structure_of

__all__ = ["FORMAT", "state_of", "rebuild", "load", "structure_of"]
