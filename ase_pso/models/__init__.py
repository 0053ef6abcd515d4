"""Ready-made models.

Each takes the species, a ``cutoff``, and settings of its parameters by keyword, as
``Model.with_parameters`` does: ``models.sutton_chen("Cu", n=9, m={"integer": True})``.
"""

from ase_pso.models.charges import ewald, fixed_charges
from ase_pso.models.cores import with_zbl
from ase_pso.models.covalent import stillinger_weber, tersoff, vashishta
from ase_pso.models.embedded import finnis_sinclair, gupta, sutton_chen
from ase_pso.models.flexible import many_body
from ase_pso.models.force_fields.building import force_field
from ase_pso.models.hydration import ion_water, ion_water_3site, ion_water_coulomb
from ase_pso.models.liquids import polarizable, polarizable_hf
from ase_pso.models.literature import published
from ase_pso.models.mixing import mixed
from ase_pso.models.pairs import (
    born_mayer_huggins,
    buckingham,
    lennard_jones,
    mie,
    moldy_generic,
    morse,
)
from ase_pso.models.splines import adp, spline_eam, spline_meam
from ase_pso.models.water import flexible_water, tip4p

__all__ = [
    "adp",
    "born_mayer_huggins",
    "buckingham",
    "ewald",
    "finnis_sinclair",
    "fixed_charges",
    "flexible_water",
    "force_field",
    "gupta",
    "ion_water",
    "ion_water_3site",
    "ion_water_coulomb",
    "lennard_jones",
    "many_body",
    "mie",
    "mixed",
    "moldy_generic",
    "morse",
    "polarizable",
    "polarizable_hf",
    "published",
    "spline_eam",
    "spline_meam",
    "stillinger_weber",
    "sutton_chen",
    "tersoff",
    "tip4p",
    "vashishta",
    "with_zbl",
]
