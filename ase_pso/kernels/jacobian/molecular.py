"""The Jacobian columns of a force field: of its valence sums, and of its non-bonded term."""

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.forces.valence import measure_chains, pull_chain
from ase_pso.kernels.forces.vectors import add_outer, add_vector, scaled
from ase_pso.kernels.jacobian.columns import Call, Columns, Pairs
from ase_pso.kernels.runtime.calling import BLOCK, call_formula
from ase_pso.kernels.runtime.jit import helper, kernel


@kernel
def add_valence_columns(
    call: Call,
    shape: Ints,
    chain_t4: Ints,
    frame_n: Ints,
    x_n3: Floats,
    coordinate_vt: Floats,
    out: Columns,
) -> None:
    """Add one valence sum. ``shape`` is its atoms, variables, first row, and rows for a column."""
    atoms, variables, rows = shape[0], shape[1], call.rows
    has_slopes = variables > 0 and out.gradient_bcn3.shape[2] > 0
    for start in range(0, len(chain_t4), BLOCK):
        count, chains = min(BLOCK, len(chain_t4) - start), chain_t4[start:]
        measure_chains(x_n3, chains, count, atoms, variables, coordinate_vt)
        for b in range(len(call.parameters_bk)):
            call_formula(call.address, coordinate_vt, count, call.parameters_bk[b], rows)
            for k, c in enumerate(call.columns):
                first, virial_f6 = shape[2] + shape[3] * k, out.virial_bcf6[b, c]
                for t in range(count):
                    frame = frame_n[chains[t, 0]]
                    out.energy_bcf[b, c, frame] += rows[first, t]
                    if has_slopes:
                        virial = virial_f6[frame] if len(virial_f6) else out.work[0, :0]
                        slope_v, gradient_n3 = rows[first + 1 :, t], out.gradient_bcn3[b, c]
                        pull_chain(x_n3, chains[t], atoms, variables, slope_v, gradient_n3, virial)


@helper
def _add_pair(pairs: Pairs, p: int, value: float, slope: float, out: Columns, c: int) -> None:
    out.energy_bcf[0, c, pairs.frame_p[p]] += value
    if out.gradient_bcn3.shape[2]:
        unit = pairs.unit_3p[0, p], pairs.unit_3p[1, p], pairs.unit_3p[2, p]
        g, gradient_n3 = scaled(slope, unit), out.gradient_bcn3[0, c]
        add_vector(gradient_n3, pairs.j_p[p], g[0], g[1], g[2])
        add_vector(gradient_n3, pairs.i_p[p], -g[0], -g[1], -g[2])
        if out.virial_bcf6.shape[2]:
            add_outer(out.virial_bcf6[0, c, pairs.frame_p[p]], scaled(pairs.r_p[p], unit), g)


@kernel
def add_non_bonded_columns(
    pairs: Pairs, factor_p4: Floats, type_n: Ints, table_t3: Floats, out: Columns
) -> None:
    """Add the non-bonded pairs for one candidate.

    ``factor_p4`` has what multiplies a pair's charges, its slope, and the same two for its
    Lennard-Jones energy. Column 0 is the prediction. Unless it is the only one, column 1 + 3t + k
    is its derivative by entry k of type t in ``table_t3``, whose rows are q, σ and √ε.
    """
    for p in range(len(pairs.r_p)):
        s, t, r = type_n[pairs.i_p[p]], type_n[pairs.j_p[p]], pairs.r_p[p]
        coulomb, coulomb_slope, taper, taper_slope = factor_p4[p]
        sigma, depth = 0.5 * (table_t3[s, 1] + table_t3[t, 1]), table_t3[s, 2] * table_t3[t, 2]
        power, product = (sigma / r) ** 6, table_t3[s, 0] * table_t3[t, 0]
        well, widening = 4.0 * power * (power - 1.0), 4.0 * power * (12.0 * power - 6.0)
        value, slope = well * taper, well * taper_slope - widening * taper / r
        whole = product * coulomb + depth * value
        _add_pair(pairs, p, whole, product * coulomb_slope + depth * slope, out, 0)
        if out.energy_bcf.shape[1] == 1:
            continue
        half = 0.5 * depth / (sigma + 1e-100)
        stiffening = widening * taper_slope - 4.0 * power * (144.0 * power - 36.0) * taper / r
        for own, other in ((s, t), (t, s)):
            q, root, c = table_t3[other, 0], table_t3[other, 2], 1 + 3 * own
            _add_pair(pairs, p, q * coulomb, q * coulomb_slope, out, c)
            _add_pair(pairs, p, half * widening * taper, half * stiffening, out, c + 1)
            _add_pair(pairs, p, root * value, root * slope, out, c + 2)
