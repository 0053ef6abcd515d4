"""The collection of a potential's terms, which are checked together for consistency."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import MISSING, fields
from functools import cached_property
from itertools import combinations
from typing import Any

from ase_pso.errors import InputError, unknown
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.parameters import Parameters
from ase_pso.potential.terms import ChargeEquilibration, Ewald, ManyBody, Molecule, NonBonded
from ase_pso.potential.terms.charges import PeriodicEquilibration
from ase_pso.potential.terms.cutoff import Cutoff
from ase_pso.potential.terms.ewald import LIQUID_ACCURACY, RADIUS, LatticeSum, coulomb_factor
from ase_pso.potential.terms.function import BONDED, EVERY, Function
from ase_pso.potential.terms.many_body import BASIS_TITLE, FORM
from ase_pso.potential.terms.nonbonded import PeriodicNonBonded
from ase_pso.potential.terms.term import KINDS, SumList, Term, check_elements

Group = tuple[str, str]
_NEGLIGIBLE = 0.005  # eV


def group_of(labels: tuple[str, ...]) -> Group:
    """Return the key under which the pairs between two labels are listed."""
    return min(labels), max(labels)


def term_from_dict(content: dict[str, Any]) -> Term:
    arguments = dict(content)
    kind = arguments.pop("kind", None)
    kind = kind.lower() if isinstance(kind, str) else kind
    if not isinstance(kind, str) or kind not in KINDS:
        raise unknown("kind of term", kind, KINDS)
    known = {field.name: field for field in fields(KINDS[kind])}  # type: ignore[arg-type]
    for key in arguments:
        if key not in known:
            raise unknown(f"key of a {kind} term", key, known)
    for key, field in known.items():
        if key not in arguments and field.default is MISSING and field.default_factory is MISSING:
            raise InputError(f"a {kind} term needs {key!r}")
    return KINDS[kind](**arguments)


def _require_types(functions: Iterable[Function], types: Mapping[str, str]) -> None:
    """Refuse a function that names an element, where all atoms have the types of templates."""
    for function in (f for f in functions if f.neighbors or not f.is_energy):
        for name in (label for label in function.labels if label not in types):
            if name in types.values():
                own = ", ".join(label for label, element in types.items() if element == name)
                raise InputError(f"{function.title}: the atoms of {name} have the types {own}")
            raise unknown("atom type", name, types)


class Terms:
    """The terms of a potential, and what follows from them together, such as species and cutoffs.

    Attributes:
        sums: The sums that they are made of.
        species: The elements.
        types: The element of each atom type. An element that the terms name is a type too.
        hosts: The molecule of each virtual site.
        reach: For each group of pairs that a term needs, the largest cutoff (inf for none).
        angular_reach: The same for each centre and neighbour that an angular term needs.
        charges: The charge equilibration, if there is one.
        ewald: The fixed charges, if there are any.
        many_body: The term of the many-body model, if there is one.
        non_bonded: The non-bonded term of a force field, if there is one.
        has_valence: Whether its molecules may have any bonds, as those of a force field do. It then
            has no Molecule.
    """

    def __init__(self, terms: Iterable[Term]) -> None:
        self._terms = tuple(terms)
        for term in self._terms:
            if not isinstance(term, Term):
                raise InputError(f"{term!r:.40} is not a term")
        has_centres = any(isinstance(term, Molecule) for term in self._terms)
        self._terms = tuple(term.among(has_centres) for term in self._terms)
        self.sums = SumList(self)
        self.templates = self.sums.templates
        self.has_valence = bool(
            self.templates or self.sums.valence_sums or self.sums.non_bonded_terms
        )
        self.functions, self.molecules = self.sums.functions, self.sums.molecules
        self.hosts = {site: molecule for molecule in self.molecules for site in molecule.sites}
        self.types = self._types()
        self.species = tuple(sorted(set(self.types.values())))
        self._check_molecules()
        self.reach: dict[Group, float] = {}
        self.angular_reach: dict[Group, float] = {}
        for function in self.functions:
            for ends in function.neighbors:
                radius = self._reach_of(function)
                self.reach[group_of(ends)] = max(radius, self.reach.get(group_of(ends), 0.0))
                if function.is_angular:
                    self.angular_reach[ends] = max(radius, self.angular_reach.get(ends, 0.0))
        for expansion in self.sums.expansions:
            for ends in ((expansion.centre, other) for other in expansion.elements):
                for reach, key in ((self.reach, group_of(ends)), (self.angular_reach, ends)):
                    reach[key] = max(expansion.cutoff, reach.get(key, 0.0))
        for group, radius in (entry for term in self for entry in term.groups().items()):
            self.reach[group] = max(radius, self.reach.get(group, 0.0))
        self.charges, self.many_body = self._charges(), self._many_body()
        self.ewald, self.non_bonded = self._ewald(), self._non_bonded()
        if self.has_valence and not self.reach:  # the evaluators need one list, however short
            self.reach[EVERY, EVERY] = 1.0
        if not self.reach:
            raise InputError("a potential needs at least one term between atoms")

    def _types(self) -> dict[str, str]:
        declared = [(term.name, term.element) for term in self.sums.atom_types]
        for molecule in self.molecules:
            declared += zip(molecule.ends, molecule.elements, strict=False)
        for template in self.templates:
            declared += zip(template.types, template.elements, strict=True)
        types: dict[str, str] = {}
        for name, element in declared:
            if types.setdefault(name, element) != element or name in self.hosts:
                other = "a virtual site" if name in self.hosts else types[name]
                raise InputError(f"the atom type {name} has two meanings, {other} and {element}")
        labels = {label for f in self.functions for label in f.labels}
        labels |= {symbol for term in self.sums.many_body_terms for symbol in term.species}
        elements = sorted({s.lstrip(BONDED) for s in labels} - self.hosts.keys() - types.keys())
        if self.templates:
            _require_types([f for f in self.functions if not f.is_valence], types)
            for name in set(elements) - set(types.values()):
                raise unknown("atom type", name, types)
            elements = []
        check_elements(elements)
        return dict(sorted((types | {symbol: symbol for symbol in elements}).items()))

    def _check_molecules(self) -> None:
        for first, second in combinations(self.molecules, 2):
            if sorted(first.elements) == sorted(second.elements):
                raise InputError(
                    f"{first.centre} belongs to two kinds of molecule, {first.formula}"
                )
            if shared := first.sites.keys() & second.sites.keys():
                raise InputError(f"{min(shared)} belongs to two kinds of molecule")
        # Terms that name the elements of a molecule with types would not act on it.
        named = {
            label
            for f in self.functions
            if f.neighbors and BONDED not in f.labels[1]
            for label in f.labels
        }
        for molecule in self.molecules:
            if named & set(molecule.elements) and not named & molecule.labels():
                raise InputError(
                    f"the atoms of {molecule.formula} have the types "
                    f"{' and '.join(molecule.ends)}, but the terms name only their elements"
                )

    @cached_property
    def has_plain_molecules(self) -> bool:
        """Whether an atom's element alone says what place it has in which kind of molecule."""
        ends = [symbol for m in self.molecules for symbol in (m.centre, m.ligand)]
        return len(set(ends)) == len(ends) and not any(m.types for m in self.molecules)

    @cached_property
    def has_types(self) -> bool:
        """Whether any atom type is not an element."""
        return any(name != element for name, element in self.types.items())

    def _charges(self) -> ChargeEquilibration | None:
        if len(self.sums.equilibrations) > 1:
            raise InputError("all charges interact, so they must be in one charge equilibration")
        for term in self.sums.equilibrations:
            if self.has_types or not self.has_plain_molecules:
                raise InputError(
                    "a charge equilibration takes neither atom types, nor molecules of one "
                    "element, nor two kinds of molecule with an element in common"
                )
            whole = [m for m in self.molecules if {m.centre, m.ligand} <= term.exponents.keys()]
            if loose := term.exponents.keys() - {s for m in whole for s in m.labels()}:
                raise InputError(
                    f"charges are neutral by molecule, but {min(loose)} is in no Molecule "
                    "whose two elements both have charges"
                )
            return term
        return None

    def _ewald(self) -> Ewald | None:
        if len(self.sums.ewald_terms) > 1:
            raise InputError("all charges interact, so they must be in one ewald term")
        for term in self.sums.ewald_terms:
            if self.charges is not None:
                raise InputError("ewald and a charge equilibration would not act on each other")
            others = {s for t in self._coulomb_terms if t is not term for s in t.labels()}
            if others and others.isdisjoint(term.charges):
                raise InputError(
                    f"the charges of ewald would not act on those of {', '.join(sorted(others))}, "
                    "which are written as pair terms; put them all into the ewald term"
                )
            return term
        return None

    def _non_bonded(self) -> NonBonded | None:
        if not self.has_valence:
            return None
        if self.molecules or self.many_body or (self.templates and self.sums.atom_types):
            what = "many-body" if self.many_body else "an AtomType"
            raise InputError(
                "the molecules of a force field, with their torsions and unlike angles, cannot be "
                f"combined with {'a Molecule' if self.molecules else what}"
            )
        names = [template.name for template in self.templates]
        if len(self.sums.non_bonded_terms) > 1 or len(set(names)) < len(names):
            raise InputError(
                "two force fields cannot be added, for the molecules of one would not feel those "
                "of the other; fit one to the frames of both"
            )
        for term in self.sums.non_bonded_terms:
            if self._coulomb_terms:
                raise InputError("all charges of a force field must be in its non-bonded term")
            for name in sorted(self.types.keys() - term.types.keys()):
                raise InputError(f"the non-bonded term lacks the atom type {name}")
            return term
        return None

    @cached_property
    def fixed_charges(self) -> Mapping[str, str | float]:
        """The charge of each label that ewald or a non-bonded term gives one, as a formula."""
        if self.non_bonded is not None:
            return {name: row[0] for name, row in self.non_bonded.types.items()}
        return self.ewald.charges if self.ewald else {}

    @cached_property
    def longest_molecule(self) -> float:
        """How far an atom can be from the first of its molecule; without templates, any way."""
        if not self.has_valence:
            return max((molecule.longest_bond for molecule in self.molecules), default=0.0)
        return max((template.extent for template in self.templates), default=float("inf"))

    @cached_property
    def _coulomb_terms(self) -> list[Term]:
        """Those that are Coulomb's law and no more: ewald, and pairs c/r without a cutoff."""
        if not any(map(coulomb_factor, self.sums.of_pairs)):
            return []
        functions = ((term, term.functions()) for term in self)
        return [term for term, own in functions if own and all(map(coulomb_factor, own))]

    @cached_property
    def periodic(self) -> "Terms":
        """The terms as they act in a periodic cell.

        Those that are Coulomb's law become one lattice sum. Any other without a cutoff then ends
        where the sum in real space does.
        """
        moving = self.charges
        if moving is not None and moving.accuracy is not None and moving.lattice is None:
            summed = PeriodicEquilibration(**vars(moving))
            return Terms(summed if term is moving else term for term in self)
        if (plain := self.non_bonded) is not None and plain.lattice is None:
            end, in_cell = Cutoff(plain.cutoff), PeriodicNonBonded(**vars(plain))
            return Terms(
                in_cell if term is plain else term.with_cutoff(lambda _, cutoff: cutoff or end)
                for term in self
            )
        if not self._coulomb_terms or moving is not None:
            return self
        factors: dict[tuple[str, ...], Formula] = {}
        for function in SumList(self._coulomb_terms).functions:
            group, factor = group_of(function.labels), coulomb_factor(function)
            assert factor is not None
            if group in factors:
                factor = Formula("a + b").substitute({"a": factors[group], "b": factor})
            factors[group] = factor
        ewald = self.ewald
        accuracy, radius = (ewald.accuracy, ewald.cutoff) if ewald else (LIQUID_ACCURACY, RADIUS)

        def ended(term: Term) -> Term:
            end = Cutoff(radius, "shift" if term.kind == "pair" else "taper")
            return term.with_cutoff(lambda _, cutoff: cutoff or end)

        others = [ended(term) for term in self if term not in self._coulomb_terms]
        return Terms([*others, LatticeSum(factors, accuracy, radius)])

    def in_a_cell(self, values: Mapping[str, float]) -> "Terms":
        """Return ``periodic``, unless that would cut off a term which is still large."""
        for lattice in self.periodic.sums.lattice_sums:
            for function in self.sums.of_pairs:
                if function.cutoff or coulomb_factor(function) or BONDED in function.labels[1]:
                    continue
                known = {**values, **function.constants, "table": function.table}
                if abs(size := function.formula(known | {"r": lattice.cutoff})) > _NEGLIGIBLE:
                    raise InputError(
                        f"the {function.title} has no cutoff and is still {size:.2g} eV at "
                        f"{lattice.cutoff:g} Å, so this potential is for clusters only"
                    )
        return self.periodic

    def _many_body(self) -> ManyBody | None:
        terms = self.sums.many_body_terms
        if len(terms) > 1:
            raise InputError("a potential can have only one many-body term")
        if terms and (self.molecules or self.has_types):
            raise InputError(
                "many-body acts between all atoms, and takes no molecules or atom types"
            )
        return terms[0] if terms else None

    def depending_on(self, names: Collection[str], parameters: Parameters) -> list[Term]:
        """Return the terms whose energy changes with any of these parameters."""

        def uses(function: Function) -> bool:
            formulas = (f for f in (function.formula, function.radius) if f is not None)
            return any(n in names for f in formulas for n in f.substitute(parameters.ties).names)

        moved = {f.labels[0] for m in self.molecules for f in m.functions() if uses(f)}
        return [t for t in self if any(uses(f) or moved & set(f.labels) for f in t.functions())]

    def _reach_of(self, function: Function) -> float:
        centre, other = function.labels[:2]
        if not other.startswith(BONDED):
            return function.cutoff.reach if function.cutoff else float("inf")
        bonds = [m.longest_bond for m in self.molecules if m.ends == (centre, other.lstrip(BONDED))]
        if not bonds:
            raise InputError(
                f"{function.title}: there is no molecule with the centre {centre} "
                f"and the ligand {other.lstrip(BONDED)}"
            )
        return max(bonds)

    def __iter__(self) -> Iterator[Term]:
        return iter(self._terms)

    def formulas(self) -> list[tuple[str, str]]:
        """Return the title and the text of each formula, for a reader."""
        texts = [(f.title, f.text) for f in self.functions if f.title != BASIS_TITLE]
        return texts if self.many_body is None else [("many-body", FORM), *texts]

    def element(self, label: str) -> str:
        """Return the element of an atom type, or of the centre that a virtual site hangs on."""
        if label == EVERY:
            return label
        return self.hosts[label].centre if label in self.hosts else self.types[label.lstrip(BONDED)]

    def acts_between(self, first: Collection[str], second: Collection[str]) -> bool:
        """Tell whether any term acts between one of the first labels and one of the second."""
        return any(group_of((a, b)) in self.reach for a in first for b in second)

    def joins(self, molecule: Molecule) -> bool:
        """Tell whether any term acts between two such molecules."""
        return self.acts_between(molecule.labels(), molecule.labels())

    def bends(self, molecule: Molecule) -> bool:
        """Tell whether any term acts within such a molecule."""
        return (molecule.ends[0], BONDED + molecule.ends[1]) in self.reach

    def with_cutoffs(self, change: Callable[[Term, Cutoff | None], Cutoff | None]) -> "Terms":
        """Return the terms, with ``change`` applied to each that can have a cutoff.

        The charges of a molecule keep none. They nearly cancel, and to cut them off one by one
        would leave false wells.
        """
        kept = self._coulomb_terms if self.molecules else []
        return Terms(term if term in kept else term.with_cutoff(change) for term in self)

    def at(self, values: Mapping[str, float]) -> "Terms":
        """Return the terms with numbers for their cutoffs."""
        if not any(function.radius for function in self.functions):
            return self
        return self.with_cutoffs(lambda _, cutoff: cutoff and cutoff.at(values))

    def check_names(self, parameters: Parameters) -> None:
        for function in self.functions:
            function.check_names(parameters)
