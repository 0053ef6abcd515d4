import ctypes
import os
import re
import subprocess
import sys

import numpy as np
import pytest

from ase_pso.kernels.runtime.calling import BLOCK, CURVATURE, SLOPE, VALUE
from ase_pso.potential.formulas import forms
from ase_pso.potential.formulas.formula import FUNCTIONS, Formula

POINTER = np.ctypeslib.ndpointer(float)


def call(form, x, values):
    out = np.zeros((8, BLOCK))
    parameters = np.array([(values | form.numbers)[name] for name in form.parameters], dtype=float)
    function = ctypes.CFUNCTYPE(None, POINTER, ctypes.c_int64, POINTER, POINTER)(form.address)
    function(x, len(x), parameters, out)
    return out[:, : len(x)]


def test_every_function_and_its_derivatives():
    text = (
        "a*exp(-r) + log(a*r) + sqrt(r + a) + sin(a*r)*cos(r) + tanh(r/a) + erf(a*r) - erfc(r/a)"
        " + abs(r - 2*a)**3 + step(r - 2)*(r - 2)**3 + min(r, a)**2 + max(r*a, 3) + r**a"
        " + r**-2.5 + r**0.3 + 2**(-a*r) + pi + acos(r/(r + a))"
    )
    assert all(f"{name}(" in text for name in FUNCTIONS)
    formula, a, h = Formula(text), 1.3, 1e-4
    r = np.linspace(0.51, 4.01, 36)
    form = forms.compile_formula(formula, ["r"], order=2, columns=[None, "a"], column_slopes=True)
    out = call(form, r, {"a": a})

    def f(dr=0.0, da=0.0):
        return formula({"r": r + dr, "a": a + da})

    assert out[VALUE] == pytest.approx(f(), rel=1e-14)
    assert out[SLOPE] == pytest.approx((f(h) - f(-h)) / (2 * h), rel=1e-6, abs=1e-6)
    assert out[CURVATURE] == pytest.approx((f(h) - 2 * f() + f(-h)) / h**2, rel=1e-5, abs=1e-5)
    assert out[VALUE + 2] == pytest.approx((f(0, h) - f(0, -h)) / (2 * h), rel=1e-6, abs=1e-6)
    mixed = (f(h, h) - f(h, -h) - f(-h, h) + f(-h, -h)) / (4 * h * h)
    assert out[VALUE + 3] == pytest.approx(mixed, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("exp", np.linspace(-700, 700, 280)),
        ("exp", np.linspace(-1, 1, 280)),
        ("log", np.geomspace(1e-300, 1e300, 280)),
        ("log", np.linspace(0.5, 2.5, 280)),
    ],
)
def test_our_exp_and_log_are_as_good_as_the_librarys(name, x):
    result = call(forms.compile_formula(Formula(f"{name}(r)"), ["r"]), x, {})[VALUE]
    np.testing.assert_array_max_ulp(result, getattr(np, name)(x), maxulp=3)


@pytest.mark.parametrize("name", ["exp", "log"])
def test_our_exp_and_log_at_the_edges(name):
    x = np.tile([np.nan, np.inf, -np.inf, 0.0, -1000.0, -1e300], 8)
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    result = call(forms.compile_formula(Formula(f"{name}(r)"), ["r"]), x, {})[VALUE]
    np.testing.assert_array_equal(result, expected)


def test_names_do_not_matter():
    first = forms.compile_formula(Formula("A*exp(-B*r)"), ["r"])
    second = forms.compile_formula(Formula("x * exp(-p0 * rho)"), ["rho"])
    assert first.address == second.address
    assert second.parameters == ("x", "p0")


SCRIPT = """
import sys
from ase_pso.potential.formulas import forms
from ase_pso.potential.formulas.formula import Formula
forms.compile_formula(Formula("A*exp(-B*r) + (A/r)**n"), ["r"], order=1)
print("sympy" in sys.modules)
print(*(form._library.get_asm_str() for form in forms._loaded.values() if not form.cache_hits))
"""


def compile_in_new_process(cache):
    environment = os.environ | {"ASE_PSO_CACHE": str(cache)}
    command = [sys.executable, "-c", SCRIPT]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)


@pytest.mark.slow
def test_a_form_is_vectorised_and_compiled_only_once(tmp_path):
    cold, warm = compile_in_new_process(tmp_path), compile_in_new_process(tmp_path)
    assert "Compiling" in cold.stderr and cold.stdout.startswith("True")
    assert re.search(r"(mulpd|fmadd\d+pd|fmla\S*\s.*2d|fmla\.2d)", cold.stdout)
    assert warm.stderr == "" and warm.stdout.split() == ["False"]


@pytest.mark.slow
def test_an_unwritable_cache_costs_only_time(tmp_path):
    (tmp_path / "file").touch()
    assert "ASE_PSO_CACHE" in compile_in_new_process(tmp_path / "file" / "cache").stderr
