"""Pair terms that are expanded in a basis, with a vector of coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ase_pso.errors import InputError, whole
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.parameters import MAX_VECTOR, component_names
from ase_pso.potential.terms.cutoff import Cutoff, as_cutoff, renamed_cutoff
from ase_pso.potential.terms.function import Function
from ase_pso.potential.terms.term import Sums, Term, rewritten, two_labels

# So many basis functions make one formula. All of these differ only in a constant, and so they are
# compiled once, whatever the size of the basis.
_PER_FORMULA = 8


@dataclass(frozen=True)
class PairBasis(Term):
    """A pair term that is a sum of basis functions: E = Σ Σₖ cₖ·b(r, k) over the pairs.

    Args:
        species: Two elements, atom types or virtual sites.
        basis: b, in ``r``, in ``index``, which counts from 0, and in any parameters.
        coefficients: The name of a ``Parameter.vector``.
        size: The number of basis functions.
        cutoff: See Pair.

    Example:
        >>> from ase import Atoms
        >>> from ase_pso import Model, PairBasis, Parameter
        >>> powers = PairBasis(("Ar", "Ar"), "r**-index", "c", 3)
        >>> model = Model([powers], Parameter.vector("c", 3)).with_parameters(c=[1, 2, 4])
        >>> dimer = Atoms("Ar2", [(0, 0, 0), (0, 0, 2)])
        >>> round(model.calculator().get_potential_energy(dimer), 9)
        3.0
    """

    kind = "pair-basis"
    species: tuple[str, str]
    basis: str
    coefficients: str
    size: int
    cutoff: Cutoff | float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "species", two_labels(self.species, "a pair"))
        object.__setattr__(self, "size", whole(self.size, "the size of a basis", most=MAX_VECTOR))
        object.__setattr__(self, "cutoff", as_cutoff(self.cutoff))
        if not isinstance(self.coefficients, str) or not self.coefficients.isidentifier():
            raise InputError(f"the coefficients must be a name, not {self.coefficients!r:.40}")
        if "index" not in Formula(self.basis).names:
            raise InputError("a basis must depend on index, or its functions are all the same")

    def add_to(self, sums: Sums) -> None:
        names, basis = component_names(self.coefficients, self.size), Formula(self.basis)
        for first in range(0, self.size, _PER_FORMULA):
            chosen = names[first : first + _PER_FORMULA]
            substitutions: dict[str, Formula] = {}
            for k, name in enumerate(chosen):
                index = Formula(f"first + {k}").rename({"first": "_first"})
                substitutions |= {
                    f"c{k}": Formula(name),
                    f"b{k}": basis.substitute({"index": index}),
                }
            formula = Formula(" + ".join(f"c{k}*b{k}" for k in range(len(chosen))))
            title, cutoff = "–".join(self.species) + " pair", as_cutoff(self.cutoff)
            energy = Function(
                title, formula.substitute(substitutions), ("r",), self.species, cutoff, True
            )
            sums.pairs(energy._replace(constants={"_first": float(first)}))

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "PairBasis":
        if parameters.keys() & {"index", *component_names(self.coefficients, self.size)}:
            raise InputError(f"both parts have a vector {self.coefficients}; rename one of them")
        first, second = (sites.get(label, label) for label in self.species)
        return replace(
            self,
            species=(first, second),
            basis=rewritten(self.basis, parameters),
            cutoff=renamed_cutoff(self.cutoff, parameters),
        )
