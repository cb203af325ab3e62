"""`python -m benchmarks [NAME...]` runs each benchmark in a process of its own."""

import os
import platform
import subprocess
import sys

NAMES = [
    "sliding",
    "ensemble_crps",
    "scaling",
    "cold_start",
    "smooth",
    "adaptive",
    "reading",
    "grid",
    "joint",
    "joint_scaling",
    "fields",
    "storm_scaling",
    "storm_skill",
    "copula_fit",
    "rain_members",
    "network_step",
    "iberia",
]

print(
    f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, float64", flush=True
)
codes = [subprocess.call([sys.executable, "-m", f"benchmarks.{name}"]) for name in sys.argv[1:] or NAMES]
sys.exit(any(codes))
