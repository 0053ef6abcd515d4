"""The kinds of term that a potential is a sum of. A term is data: species and formulas."""

from ase_pso.potential.terms.angular import BondOrder, ThreeBody
from ase_pso.potential.terms.angular_embedding import AngularEmbedding
from ase_pso.potential.terms.basis import PairBasis
from ase_pso.potential.terms.bonded import Angle, Bond, Improper, Torsion
from ase_pso.potential.terms.charges import ChargeEquilibration
from ase_pso.potential.terms.cutoff import Cutoff
from ase_pso.potential.terms.embedding import Embedding
from ase_pso.potential.terms.ewald import Ewald
from ase_pso.potential.terms.many_body import ManyBody
from ase_pso.potential.terms.molecule import AtomType, Molecule
from ase_pso.potential.terms.multipoles import Multipole
from ase_pso.potential.terms.nonbonded import NonBonded
from ase_pso.potential.terms.one_body import OneBody
from ase_pso.potential.terms.pair import Pair
from ase_pso.potential.terms.template import Template
from ase_pso.potential.terms.term import Term

__all__ = [
    "Angle",
    "AngularEmbedding",
    "AtomType",
    "Bond",
    "BondOrder",
    "ChargeEquilibration",
    "Cutoff",
    "Embedding",
    "Ewald",
    "Improper",
    "ManyBody",
    "Molecule",
    "Multipole",
    "NonBonded",
    "OneBody",
    "Pair",
    "PairBasis",
    "Template",
    "Term",
    "ThreeBody",
    "Torsion",
]
