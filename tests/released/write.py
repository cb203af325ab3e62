"""Pin the installed jaxpost. At a release, run `python -m tests.released.write tests/released/NEW_FOLDER`.

The tests find every folder of pins. Never write an old folder again: its files stand for those of users.
"""

import json
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxpost as jp
from tests.released import array_models, commands, labelled_models


def _write_pin(path, columns):
    np.savez_compressed(path, **columns)
    print(path, flush=True)


def write(folder):
    models, sequences = folder / "models", folder / "commands"
    models.mkdir(parents=True)
    sequences.mkdir()
    for name in labelled_models.MODELS:
        jp.save(labelled_models.fit(name), path := models / f"{name}.jaxpost")
        _write_pin(models / name, labelled_models.results(name, jp.load(path), lambda model: model))
    for name in commands.SEQUENCES:
        with tempfile.TemporaryDirectory() as scratch:
            printed, columns = commands.run(name, scratch)
        printed = {
            command: json.loads(text) if "--json" in command else text.splitlines()
            for command, text in printed.items()
        }
        (sequences / f"{name}.json").write_text(json.dumps(printed, indent=1) + "\n")
        _write_pin(sequences / name, columns)
    with jax.enable_x64(True):
        for name in array_models.MODELS:
            jp.save(array_models.fit(name), path := models / f"{name}.jaxpost")
            _write_pin(models / name, array_models.results(name, jp.load(path)))


if __name__ == "__main__":
    write(Path(sys.argv[1]).resolve())
