"""Python runs this first in the processes of `tests.support.python`.

Imports and tracing make many objects and little garbage, so collecting takes a fifth of a short run.
"""

import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)
