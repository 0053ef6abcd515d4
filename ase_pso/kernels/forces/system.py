"""The arrays that the force kernels work on: a potential, a structure and the workspace."""

from typing import NamedTuple

from ase_pso.arrays import Bools, Floats, Ints
from ase_pso.kernels.forces.angular import Angular
from ase_pso.kernels.forces.charges import Charges
from ase_pso.kernels.forces.nonbonded import (
    NonBondedPairs,
)
from ase_pso.kernels.runtime.records import by_reference


@by_reference
class Molecular(NamedTuple):
    """The valence sums and the non-bonded term of a force field, for one structure."""

    formulas: Ints  # as ``add_valence`` takes them
    chain_t4: Ints
    work: Floats
    pairs: NonBondedPairs


@by_reference
class System(NamedTuple):
    """A potential and a neighbour list as flat arrays, with the workspace to evaluate them.

    Virtual sites follow the real atoms in ``x_n3``, ``gradient_n3`` and ``energy_n``. In the
    tables, ``address`` is that of a compiled formula, whose parameters start at
    ``constants[offset]``. The formula acts on the pairs from ``first`` up to ``last``.
    """

    constants: Floats
    groups: Ints  # rows (first, last)
    acts_g: Bools  # whether any function of one distance acts on a group
    pair_formulas: Ints  # rows (address, offset, group)
    # rows (address, offset, group, embedding, adds to i, adds to j, where it starts in `slopes`)
    density_formulas: Ints
    embeddings: Ints  # rows (address, offset, first, last), which index `embedded`
    embedded: Ints  # atoms
    site_rows: Ints  # rows (number of ligands, centre, ligands...)
    site_distances: Floats
    i_p: Ints
    j_p: Ints
    image_p: Ints  # rows of `images`
    images: Floats  # lattice vectors
    # In the complete list of a small cluster, j counts up while i stays. This array says for how
    # many more pairs that holds, so that such runs can use SIMD vectors. It is empty for other
    # lists.
    run_p: Ints
    columns: Floats  # for the runs: x, y and z of the positions, then of the gradient
    # The positions, the lattice vectors and the gradient, with a fourth number
    # that lets one instruction move a whole row.
    x_n4: Floats
    image_k4: Floats
    gradient_n4: Floats
    vector_t4: Floats  # those of a block of pairs
    x_n3: Floats
    gradient_n3: Floats
    energy_n: Floats
    virial: Floats  # ∂E/∂strain, in Voigt order
    densities: Floats  # ρ for each embedding and atom, then F′(ρ) in its place
    slopes: Floats  # ψ′ of each pair
    floor_g: Floats  # distances below this are recorded in `least_g`; 0 turns that check off
    least_g: Floats
    extremes_k2: Floats  # the least and the greatest ρ of each embedding
    work: Floats  # (6, BLOCK + LANES)
    out: Floats  # (VALUE + 1, BLOCK)
    angular: Angular | None  # with None, Numba compiles none of that code
    charges: Charges | None
    molecular: Molecular | None
