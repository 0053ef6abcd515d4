"""Our parser of plain frames gives what ASE's gives, or leaves the frame to it."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from ase_pso.io.readers.plain_xyz import plain_frame
from ase_pso.io.readers.xyz import any_frame

NINE = '"3 0 0.5 0 4 0 1 0 5"'
KEYS = "energy free_energy REF_energy stress Stress virial pbc Lattice lattice uid dipole a forces"
WORDS = '1 -2.5 1D2 1e400 T true t x x=1 1,2 "" 1_0 [1] nan 99999999999999999999'
VALUES = [NINE, *WORDS.split()]
VALUES += ['"T F T"', '"1 2"', '"1.5 x"', '" "', '"_JSON 1"', '"it\'s"', '"a stress=1"', '"T True"']
COLUMNS = "forces:R:3 force:R:3 molecule:I:1 Z:I:1 charge:R:1 masses:R:1 ok:L:1 energies:R:1 a:I:2"


def described(atoms):
    own = atoms.info, atoms.arrays, getattr(atoms.calc, "results", {})
    tables = [{k: (type(v), repr(np.asarray(v))) for k, v in table.items()} for table in own]
    return tables, atoms.cell.array.tolist(), atoms.pbc.tolist()


@settings(max_examples=600)
@given(
    st.lists(st.tuples(st.sampled_from(KEYS.split()), st.sampled_from(VALUES)), max_size=2),
    st.lists(st.sampled_from(COLUMNS.split()), max_size=2),
    st.sampled_from(["Cu", "Cu", "cu", "29"]),
    st.sampled_from(["1", "1", "2.5", "1D0"]),
)
def test_any_frame_that_it_takes_is_the_one_that_ase_reads(entries, columns, symbol, number):
    properties = ":".join(["Properties=species:S:1:pos:R:3", *columns])
    comment = " ".join([properties, *map("=".join, entries)])
    width = 3 + sum(int(column[-1]) for column in columns)
    body = "\n".join(" ".join([symbol, str(k), *[number] * (width - 1)]) for k in range(2))
    if (ours := plain_frame(comment, body, 2)) is not None:
        assert described(ours) == described(any_frame(comment, body, 2))


def test_it_takes_the_usual_frame():
    comment = f"Lattice={NINE} Properties=species:S:1:pos:R:3:forces:R:3 config_type=bulk "
    comment += f'energy=-1.5 stress={NINE} pbc="T T F"'
    body = "Cu 0 0 0 1 2 3\nAg 1 1 1 4 5 6"
    assert described(plain_frame(comment, body, 2)) == described(any_frame(comment, body, 2))
