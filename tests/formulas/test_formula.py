import ast
import gc
import inspect
import math
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ase_pso import InputError
from ase_pso.potential.formulas.factors import degree, separated
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.formulas.linear import NotLinearError, split

expressions = st.recursive(
    st.sampled_from(["a", "b", "r", "2", "0.5"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner),
        st.builds("({} / (1 + r**2))".format, inner),
        st.builds("{}({})".format, st.sampled_from(["sin", "tanh", "-"]), inner),
    ),
    max_leaves=8,
)
VALUES = {"a": 0.7, "b": -1.3, "r": 2.1}


@given(expressions)
def test_value_is_pythons_and_survives_printing(text):
    expected = eval(text, {"sin": math.sin, "tanh": math.tanh}, dict(VALUES))
    assert Formula(text)(VALUES) == pytest.approx(expected)
    assert Formula(str(Formula(text)))(VALUES) == Formula(text)(VALUES)


@given(expressions)
def test_a_linear_split_adds_up_to_the_formula(text):
    formula = Formula(text)
    try:
        parts = split(formula, ["a", "b"])
    except NotLinearError:
        parts = split(formula, [])
    else:
        assert not any({"a", "b"} & set(part.names) for part in parts.values())
    total = sum(np.prod([VALUES[n] for n in key]) * part(VALUES) for key, part in parts.items())
    assert total == pytest.approx(formula(VALUES))


@given(expressions, expressions, st.sampled_from("*/"))
def test_separated_factors_multiply_to_the_formula(first, second, operator):
    formula = Formula(f"-{first.replace('r', 'b')} {operator} (9e3 + {second.replace('b', 'a')})")
    parts = separated(formula, ["b", "r"])
    assert "r" not in parts[0].names and "b" not in parts[1].names
    assert parts[0](VALUES) * parts[1](VALUES) == pytest.approx(formula(VALUES))
    assert separated(Formula(f"({formula}) * exp(b*r)"), ["b", "r"]) is None


@given(expressions)
def test_a_degree_is_never_too_low(text):
    formula = Formula(text)
    if (most := degree(formula, "a")) < math.inf:
        values = [formula(VALUES | {"a": k / 4}) for k in range(int(most) + 2)]
        assert np.diff(values, len(values) - 1) == pytest.approx(0, abs=1e-9)
    assert degree(Formula("-(a - b)**2*exp(r)/3 + a"), "a") == 2


@pytest.mark.parametrize("text", ["a*a", "exp(a)", "r/a", "a**2", "2**a", "(a + r)*(a - r)"])
def test_what_is_not_linear(text):
    with pytest.raises(NotLinearError):
        split(Formula(text), ["a"])


@given(st.text("ar1.e+-*/() ,[]_'\\\0é^", max_size=12))
def test_any_text_is_a_formula_or_an_input_error(text):
    try:
        formula = Formula(text)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert np.shape(formula(dict.fromkeys(formula.names, 1.0))) == ()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("r.real", "not arithmetic"),
        ("[r][0]", "not arithmetic"),
        ("'text'", "not arithmetic"),
        ("r if a else b", "not arithmetic"),
        ("(lambda: 1)()", "not arithmetic"),
        ("r < 2", "not arithmetic"),
        ("r # + 1", "not arithmetic"),
        ("True*r", "not arithmetic"),
        ("2j*r", "not arithmetic"),
        ("exp(x=r)", "not arithmetic"),
        ("", "not arithmetic"),
        ("r^2", r"\*\*"),
        ("epx(r)", "did you mean 'exp'"),
        ("min(r)", "2 arguments"),
        ("9**9**9**9*r", "not a finite number"),
        ("r/(1e999)", "not a finite number"),
        ("-" * 500 + "r", "nested"),
        ("r+" * 6000 + "r", "longer"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        Formula(text)


def test_text_is_never_run(tmp_path):
    target = tmp_path / "made"
    with pytest.raises(InputError):
        Formula(f"open({str(target)!r}, 'w')")
    assert not target.exists()


def test_threads_can_parse_at_once():
    """A collection in the middle of ``ast.parse`` lets another thread in, which breaks it."""

    others = []

    def let_another_in(phase, info):
        caller = inspect.currentframe().f_back
        if caller and caller.f_code is ast.parse.__code__ and len(others) < 10:
            others.append(threading.Thread(target=Formula, args=["a * b"]))
            others[-1].start()
            others[-1].join(0.02)

    thresholds = gc.get_threshold()
    gc.callbacks.append(let_another_in)
    gc.set_threshold(5, 10**6)
    try:
        assert Formula(" + ".join(["(a + b) * exp(-r)"] * 10)).names == ("a", "b", "r")
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(let_another_in)
