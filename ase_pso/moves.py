"""The moves of FreeEnergyBasinHopping, and the base class for your own."""

from ase_pso.hopping.body_moves import Displacement, Rotation, SurfaceMove, Swap, Symmetrise, Twist
from ase_pso.hopping.molecule_moves import BondRotation, HydrogenBondReversal, Inversion
from ase_pso.hopping.move import Move, Walker
from ase_pso.hopping.packing_moves import Growth, LatticeSearch, Reordering
from ase_pso.hopping.periodic_moves import Slide, Strain

__all__ = [
    "BondRotation",
    "Displacement",
    "Growth",
    "HydrogenBondReversal",
    "Inversion",
    "LatticeSearch",
    "Move",
    "Reordering",
    "Rotation",
    "Slide",
    "Strain",
    "SurfaceMove",
    "Swap",
    "Symmetrise",
    "Twist",
    "Walker",
]
