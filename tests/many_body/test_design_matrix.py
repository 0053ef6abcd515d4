"""The design matrix against the calculator, which the conformance test holds to the definition."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import eval_legendre
from systems import crystal, random_many_body

from ase_pso import Model
from ase_pso.calculators.descriptors import Batch, Descriptors

SPECIES = ("Ag", "Au", "Cu")


def rows(basis, structures, with_weights=False):
    descriptors, batch = Descriptors(basis), Batch(structures, basis.species, 6.0)
    columns = descriptors.columns if with_weights else descriptors.linear
    sizes = len(structures), 3 * len(batch.kind_n), 6 * len(structures)
    matrices = [np.zeros((size, columns)) for size in sizes]
    descriptors.add_rows(batch, *matrices)
    return np.vstack(matrices)


def results(model, structures):
    calculator = model.calculator()
    energies = [calculator.get_potential_energy(atoms) for atoms in structures]
    gradients = [-calculator.get_forces(atoms).ravel() for atoms in structures]
    virials = [calculator.get_stress(atoms) * atoms.cell.volume for atoms in structures]
    return np.concatenate([energies, *gradients, *virials])


@given(st.integers(1, 3), st.sampled_from([0, 3, 8]), st.integers(0, 1000))
def test_rows_times_coefficients_are_the_calculators_results(count, embeddings, seed):
    model = random_many_body(SPECIES[:count], 2.1, embeddings=embeddings)
    term, formula = model.terms.many_body, "".join(SPECIES[:count])
    structures = [crystal(formula, 3.9, seed), crystal("Ag", 4.0, seed, pbc=(1, 0, 1))]
    x = np.concatenate([[1], np.zeros(count), term.coefficients])
    assert rows(term.basis, structures) @ x == pytest.approx(results(model, structures), abs=2e-4)


def test_the_columns_of_the_weights_are_derivatives():
    model, structures = random_many_body(SPECIES[:2], 2.1), [crystal("AgAu", 3.9)]
    term, basis = model.terms.many_body, model.terms.many_body.basis
    change = np.random.default_rng(0).normal(size=basis.weights.shape)

    def at(h):
        moved = replace(term, basis=replace(basis, weights=basis.weights + h * change))
        return results(Model([moved], model.parameters.values()), structures)

    amplitude_sk = term.coefficients[[places.amplitude_k for places in basis.places]]
    step = (amplitude_sk[:, None] * change).ravel()
    expected = (at(1e-5) - at(-1e-5)) / 2e-5
    assert abs(expected).max() > 1e-3
    assert rows(basis, structures, True)[:, -len(step) :] @ step == pytest.approx(
        expected, abs=1e-7
    )


@pytest.mark.parametrize("degree", range(6))
def test_one_coefficient_is_a_legendre_polynomial_of_the_angle(degree):
    basis = random_many_body(("Ag",), 2.1, embeddings=0).terms.many_body.basis
    trimer = crystal("Ag", repeat=(3, 1, 1), pbc=False)
    trimer.positions = [[0, 0, 0], [2.5, 0, 0], 2.9 * np.array([-0.6, 0.48, 0.64])]
    first, second = basis.radial_functions(0, 0, np.array([2.5, 2.9]))
    expected = (first[1] * second[2] + first[2] * second[1]) * eval_legendre(degree, -0.6)
    column = 2 + basis.places[0].angular_tnuml[0, 1, 0, 2, degree]
    assert rows(basis, [trimer])[0, column] == pytest.approx(expected, abs=1e-8)
