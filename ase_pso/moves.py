"""The moves of FreeEnergyBasinHopping, and the base class for your own."""

from ase_pso.hopping.moves import (
    BondRotation,
    Displacement,
    Move,
    Rotation,
    SurfaceMove,
    Swap,
    Symmetrise,
    Twist,
    Walker,
)

__all__ = [
    "BondRotation",
    "Displacement",
    "Move",
    "Rotation",
    "SurfaceMove",
    "Swap",
    "Symmetrise",
    "Twist",
    "Walker",
]
