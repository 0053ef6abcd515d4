"""Each public class shows how it is used, and the examples give what they say."""

import doctest
import inspect

import pytest

import ase_pso

PUBLIC = [getattr(home, name) for home in (ase_pso, ase_pso.moves) for name in home.__all__]
CLASSES = [k for k in PUBLIC if inspect.isclass(k) and not issubclass(k, Exception)]


@pytest.mark.parametrize("kind", CLASSES, ids=lambda kind: kind.__name__)
def test_the_example_of_a_public_class(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(kind.__doc__, {}, kind.__name__, None, 0)
    assert any(example.want for example in test.examples), "it has no example with a result"
    assert not doctest.DocTestRunner().run(test).failed
