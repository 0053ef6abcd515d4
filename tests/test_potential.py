import json
import os

import pytest
from systems import SAMPLES, TABLE, crystal, solution

from ase_pso import InputError, models, read_potential
from ase_pso.io.files import write_files


@pytest.mark.parametrize("name", TABLE)
def test_a_stored_potential_comes_back_whole(name, tmp_path):
    model, structure = TABLE[name]
    potential = model.potential().with_provenance(note="é")
    potential.write(tmp_path / "p.json")
    again = read_potential(tmp_path / "p.json")
    assert again.to_json() == potential.to_json()
    energy = potential.calculator().get_potential_energy(structure(0))
    assert again.calculator().get_potential_energy(structure(0)) == energy


@pytest.mark.parametrize(
    ("name", "atoms", "energy"),
    [("copper", crystal(), -16.006818764), ("iodide", solution(pbc=False), 0.117974152)],
)
def test_version_1_files_still_open(name, atoms, energy):
    """The samples and their energies were stored by the release that began the format."""
    path = SAMPLES / f"potential-v1-{name}.json"
    potential = read_potential(path)
    assert potential.calculator().get_potential_energy(atoms) == pytest.approx(energy, abs=1e-8)
    assert json.loads(potential.to_json()) == json.loads(path.read_text(encoding="utf-8"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_windows_saves_it(encoding, tmp_path):
    potential = models.published("sutton-chen-copper")
    (tmp_path / "p.json").write_bytes(potential.to_json().replace("\n", "\r\n").encode(encoding))
    assert read_potential(tmp_path / "p.json").to_json() == potential.to_json()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 2', "newer ase-pso"),
        ("ase-pso potential", "other", "not an ase-pso potential"),
        ("sqrt(rho)", "__import__('os').getcwd()", "term 2: formula"),
        ("sqrt(rho)", "sqrt(r)", "Cu embedding: unknown parameter 'r'"),
        ('"value": 9.0', '"value": NaN', "parameter n: the value must be a finite number"),
        ('"value": 9.0', '"value": 9.0, "value": 8', "twice"),
        ('"value": 9.0', '"value": 9.0,,', "line 16"),
        ('"kind": "pair"', '"kind": "pairs"', "did you mean 'pair'"),
        ('"radius"', '"radios"', "term 1: .*radios"),
        ('"offsets": {}', '"offsets": []', "'offsets' must be"),
        ('"offsets": {}', '"ofsets": {"Cu": 1}', "did you mean 'offsets'"),
        ('"energy": "eV"', '"energy": "Ha"', "units"),
        ('40.0], "fixed": true', '40.0], "tie": "m + 4"', "its tie gives 10"),
    ],
)
def test_refusals(old, new, cause, tmp_path):
    text = models.published("sutton-chen-copper").to_json()
    assert old in text
    (tmp_path / "p.json").write_text(text.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=rf"p\.json: .*{cause}"):
        read_potential(tmp_path / "p.json")


def test_any_value_of_the_wrong_type_is_refused_cleanly(tmp_path):
    content = json.loads((SAMPLES / "potential-v1-iodide.json").read_text(encoding="utf-8"))
    places = [(content, key) for key in content]
    for entry in (*content["terms"][:2], content["parameters"]["m_H"], content["parameters"]):
        places += [(entry, key) for key in list(entry)[:6]]
    refused = 0
    for holder, key in [*places, (content["terms"], 0), (content["constraints"], 0)]:
        right = holder[key]
        for wrong in (None, "?", -1.5, [], [[]], {"x": {}}):
            holder[key] = wrong
            (tmp_path / "p.json").write_text(json.dumps(content))
            try:
                read_potential(tmp_path / "p.json")
            except InputError:
                refused += 1
        holder[key] = right
    assert refused > 4 * len(places)


def test_a_failed_write_leaves_every_older_file(tmp_path, monkeypatch):
    paths = [tmp_path / "a", tmp_path / "b"]
    write_files(dict.fromkeys(paths, "old"))
    calls = []

    def full_on_the_second_file(descriptor):
        calls.append(descriptor)
        if len(calls) == 2:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_on_the_second_file)
    with pytest.raises(OSError, match="No space"):
        write_files(dict.fromkeys(paths, "new"))
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == {"a": "old", "b": "old"}
