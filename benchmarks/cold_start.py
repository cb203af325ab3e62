"""The whole command, from starting Python to the table, with an empty compilation cache and a full one."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks.common import begin, data_file, record, verdict

OPTIONS = "--obs obs --members m[0-9]* --time date --lead 24h --from 2012-01-01 --scheme sliding"


def run(cache: str) -> float:
    command = [
        sys.executable,
        "-m",
        "jaxpost",
        "hindcast",
        str(data_file("magdeburg_24h.csv")),
        *OPTIONS.split(),
    ]
    began = time.perf_counter()
    table = subprocess.check_output(
        command, env={**os.environ, "JAX_COMPILATION_CACHE_DIR": cache}, text=True
    )
    seconds = time.perf_counter() - began
    assert "0.7412" in table  # the CRPS that crch reaches
    return seconds


def main() -> None:
    begin("jaxpost hindcast --scheme sliding")
    cold, warm = [], []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as cache:
            cold.append(run(cache))
            warm.append(run(cache))
    cached = statistics.median(warm)
    job = f"`jaxpost hindcast --scheme sliding`, start to finish; {cached:.1f} s once cached"
    record(job, statistics.median(cold), accuracy="crch's CRPS", compilation=statistics.median(cold) - cached)
    verdict(f"{statistics.median(cold):.1f} s cold", "under 6 s", statistics.median(cold) < 6)


if __name__ == "__main__":
    main()
