"""A file is either read right or refused with its cause."""

import io
import json
import zipfile

import numpy as np
import pytest
from saved_models import case

import spdekit as sk


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    model, data, _ = case("Kronecker")
    fit, path = model.fit(data, integrate="eb"), tmp_path_factory.mktemp("saved") / "fit"
    fit.save(path)
    return path.read_bytes(), fit.predict()


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "fit").write_bytes(content)
        return sk.load(tmp_path / "fit")

    return load


def edited(content, edit, compression=zipfile.ZIP_STORED):
    """A sound zip, after `edit` has changed the document or the other members."""
    with zipfile.ZipFile(io.BytesIO(content)) as file:
        members = {name: file.read(name) for name in file.namelist()}
    document = json.loads(members["spdekit.json"])
    edit(document, members)
    with zipfile.ZipFile(result := io.BytesIO(), "w", compression) as file:
        for name, member in (members | {"spdekit.json": json.dumps(document)}).items():
            file.writestr(name, member)
    return result.getvalue()


def setting(place, value):
    def edit(node, _):
        *parents, last = place.split(".")
        for key in parents:
            node = node[key]
        node[last] = value

    return edit


def replacing(name, content):
    return lambda document, members: members.update({document["result"][name]["name"]: content})


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def test_a_file_cut_anywhere(saved, load):
    for length in [1, 3, len(saved[0]) - 1, *np.random.default_rng(0).integers(1, len(saved[0]), 30)]:
        with pytest.raises(sk.InputError, match="cut short"):
            load(saved[0][:length])


def test_a_flipped_bit_never_changes_an_answer(saved, load):
    rng, size, refused = np.random.default_rng(1), len(saved[0]), 0
    for place in [*rng.integers(0, size, 40), *rng.integers(0, 6000, 40), *rng.integers(size - 2500, size, 40)]:
        content = bytearray(saved[0])
        content[place] ^= 1 << rng.integers(8)
        try:
            assert load(content).predict().equals(saved[1])
        except sk.InputError:
            refused += 1
    assert refused > 80


def test_any_edit_of_the_document_is_read_or_refused(saved, load):
    rng, refused = np.random.default_rng(2), 0
    values = [None, -1, 10**12, 0.5, "x", [], {}, True, {"$": "array", "name": "0.npy"}, {"$": "shared", "number": 0}]

    def edit(document, _):
        places, nodes = [], [document]
        for node in nodes:
            for key in node if isinstance(node, dict) else range(len(node[:3])):
                places.append((node, key))
                nodes += [node[key]] if isinstance(node[key], dict | list) else []
        node, key = places[rng.integers(len(places))]
        node[key] = values[rng.integers(len(values))]

    for _ in range(120):
        try:
            assert np.allclose(load(edited(saved[0], edit)).predict(), saved[1], rtol=1e-9)
        except sk.InputError:
            refused += 1
    assert refused > 60


HUGE = npy(np.zeros(3)).replace(b"(3,), }" + b" " * 12, b"(3000000000000,), }")
EDITS = {
    "Upgrade spdekit": setting("version", 3),
    "names another format": setting("format", "other"),
    "holds a mesh": setting("content", "mesh"),
    "cannot hold": setting("model.formula", "z ~ I(open('ran', 'w')) + f(x, y, t)"),
    "power of terms": setting("model.formula", "z ~ (u + x + y)**40 + f(x, y, t)"),
    "difference in the fixed effects": setting("model.formula", "z ~ x + f(x, y, t)"),
    "difference in the predictor": setting("model.formula", "z ~ u + f(y, x, t)"),
    "'read_table', which spdekit": setting("model.effects.f", {"$": "built_in", "name": "read_table", "arguments": {}}),
    "not a distribution": setting("model.fixed", {"$": "scipy_prior", "name": "describe", "args": [], "kwargs": {}}),
    "unknown kind": setting("data", {"$": "pickle"}),
    "more than a file of its size": setting("data", {"$": "range", "start": 0, "stop": 10**12, "step": 1}),
    "claims 1,000,000,000,000": setting("data", {"$": "built_in", "name": "RW2D", "arguments": {"shape": [10**6] * 2}}),
    "holds object": replacing("means", npy(np.array([{}]))),
    "claims the shape": replacing("means", HUGE),
    "covariances should be": replacing("covariances", npy(np.ones((3, 1)))),
    "pattern of the covariances": replacing("indices", npy(np.arange(3))),
}


@pytest.mark.parametrize("cause", EDITS)
def test_the_cause_is_named(cause, saved, load, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sk.InputError, match=cause):
        load(edited(saved[0], EDITS[cause]))
    assert [file.name for file in tmp_path.iterdir()] == ["fit"]


def test_other_files(saved, load, tmp_path):
    np.savez(arrays := io.BytesIO(), a=np.ones(3))
    packed = edited(saved[0], lambda *_: None, zipfile.ZIP_DEFLATED)
    for content, cause in [
        (b"", "empty"),
        (b"x,y\n", "not a fit"),
        (arrays.getvalue(), "not a fit"),
        (packed, "compressed"),
    ]:
        with pytest.raises(sk.InputError, match=cause):
            load(content)
    with pytest.raises(sk.InputError, match="does not exist"):
        sk.load(tmp_path / "absent")
