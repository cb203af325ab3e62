"""`import jaxpost` and `jaxpost --help`, each in a new process, beside `import jax`."""

import subprocess
import sys
import time

import numpy as np

from benchmarks.common import begin, record, verdict

COMMANDS = {
    "import jax": ["-c", "import jax"],
    "import jaxpost": ["-c", "import jaxpost"],
    "jaxpost --help": ["-m", "jaxpost", "--help"],
}


def seconds(arguments: list[str]) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - began


if __name__ == "__main__":
    begin("Starting up")
    theirs, *ours = np.median([list(map(seconds, COMMANDS.values())) for _ in range(7)], 0)
    for name, taken in zip(list(COMMANDS)[1:], ours, strict=True):
        record(f"`{name}`", taken, peer=("`import jax`", theirs))
        verdict(f"{taken / theirs:.2f}× as long", "at most 1.3× as long", taken <= 1.3 * theirs)
