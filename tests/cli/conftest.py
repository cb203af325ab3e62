import os
import subprocess
import sys

import pytest


@pytest.fixture(scope="session")
def jaxpost(tmp_path_factory):
    """Run the command in a process of its own, as a user does."""
    home = tmp_path_factory.mktemp("cache")

    def run(*arguments, code=0, **variables):
        environment = {**os.environ, "XDG_CACHE_HOME": str(home), **variables}
        command = [sys.executable, "-m", "jaxpost", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=200)
        assert done.returncode == code, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run
