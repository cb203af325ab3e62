"""The description of the model files, apart from the classes that it describes."""

import importlib
import json

import numpy as np
import pytest
import safetensors.numpy

import jaxpost as jp
from jaxpost._io.models import coding
from jaxpost._io.models.description import RECORDS
from jaxpost._runtime import records
from jaxpost._runtime.files import checksum, read_tensors
from jaxpost.cli._options import _FAMILIES
from jaxpost.families._registry import FAMILIES
from jaxpost.labelled import InputError


def test_each_record_has_a_class_with_just_its_fields():
    for name, (package, fields) in RECORDS.items():
        importlib.import_module(f"jaxpost.{package}")
        assert tuple(coding.attributes(records.BY_NAME[name])) == fields
    assert set(records.BY_NAME) == set(RECORDS)


def test_a_tree_of_a_users_own_comes_back_as_it_was():
    tree = {
        "a.b": [np.arange(3), (None, "text", np.inf)],
        "a": {"b": [np.array([True])]},
        "type": {"array": 1},
    }
    description = json.dumps(coding.encode(tree, "state", arrays := {}))
    assert repr(coding.decode(json.loads(description), arrays)) == repr(tree)
    with pytest.raises(TypeError, match=r"state\.names cannot be saved"):
        coding.encode({"names": np.array(["a"])}, "state", {})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda fields: fields.pop("se"), r"record 'emos\.Fit' differs from the format in se"),
        (lambda fields: fields.update(family="mine"), r"family 'mine'.*jaxpost\.families\.register"),
    ],
)
def test_a_whole_file_that_cannot_be_opened_says_why(change, message, tmp_path):
    values = dict.fromkeys(("coef", "se", "cov", "loglik", "n", "status"), np.zeros(1))
    jp.save(jp.emos.Fit(**values, family="normal", loss="log", lower=0.0, upper=1.0), tmp_path / "model")
    header, arrays = read_tensors(tmp_path / "model")
    change((description := json.loads(header["model"]))["fields"])
    header |= {"model": json.dumps(description), "sha256": checksum(json.dumps(description), arrays)}
    safetensors.numpy.save_file(arrays, tmp_path / "model", header)
    with pytest.raises(InputError, match=message):
        jp.load(tmp_path / "model")


def test_the_help_lists_every_built_in_family():
    built_in = {name for name, kind in FAMILIES.items() if kind.__module__.startswith("jaxpost.")}
    assert set(_FAMILIES.replace(" or ", ", ").split(", ")) == built_in
