"""Models that a release saved forecast as they did, and its commands give what they gave."""

import json

import pytest

import jaxpost as jp
from tests.released import array_models, commands, labelled_models
from tests.released.pins import FOLDER, TOLERANCE, assert_as_pinned, read_pin


def pinned(pattern):
    paths = sorted(FOLDER.glob(pattern))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parts[-3]}-{path.stem}")


@pinned("*/models/*.jaxpost")
def test_a_saved_model_forecasts_as_it_did_and_again_when_saved_anew(path, tmp_path):
    def reloaded(model):
        jp.save(model, tmp_path / "again")
        return jp.load(tmp_path / "again")

    def results(model):
        if path.stem in array_models.MODELS:
            return array_models.results(path.stem, model)
        return labelled_models.results(path.stem, model, reloaded)

    found = results(jp.load(path))
    assert_as_pinned(found, read_pin(path.with_suffix(".npz")))
    assert_as_pinned(results(reloaded(jp.load(path))), found, tolerance=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", labelled_models.MODELS)
def test_a_model_fitted_today_forecasts_as_the_released_one(name):
    found = labelled_models.results(name, labelled_models.fit(name), lambda model: model)
    assert_as_pinned(found, read_pin(FOLDER / "version_2" / "models" / f"{name}.npz"))


def assert_same_json(found, expected, where):
    """An object may have gained keys."""
    if isinstance(expected, dict):
        assert [key for key in found if key in expected] == list(expected), where
        for key, value in expected.items():
            assert_same_json(found[key], value, f"{where}: {key}")
    elif isinstance(expected, list):
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_same_json(*pair, f"{where}: {index}")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=TOLERANCE, abs=TOLERANCE), where
    else:
        assert (type(found), found) == (type(expected), expected), where


@pinned("*/commands/*.json")
def test_commands_print_and_write_what_they_did(path, tmp_path):
    printed, columns = commands.run(path.stem, tmp_path)
    assert_as_pinned(columns, read_pin(path.with_suffix(".npz")))
    for command, expected in json.loads(path.read_text()).items():
        if "--json" in command:
            assert_same_json(json.loads(printed[command]), expected, command)
        elif not command.startswith("predict updated"):  # it counted the reissued rows as in_sample
            lines = [line for line in printed[command].splitlines() if line and line in expected]
            assert lines == [line for line in expected if line], printed[command]
