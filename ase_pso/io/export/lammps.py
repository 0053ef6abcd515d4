"""The export of a potential as LAMMPS files, with the input commands that load them."""

import re
from itertools import combinations_with_replacement
from typing import NamedTuple

from ase.data import atomic_masses, atomic_numbers

from ase_pso.errors import InputError
from ase_pso.io.export.charges import ionic_style
from ase_pso.io.export.meam import meam_files
from ase_pso.io.export.native import native_style
from ase_pso.io.export.tables import POINTS, Eam, pair_layers, pair_table, reach_of
from ase_pso.io.export.tabulating import inner_distance
from ase_pso.io.export.uf3 import triplets_of, uf3_text
from ase_pso.io.lammps.reading import FRAGMENT
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms.collection import Terms
from ase_pso.potential.terms.term import SumList
from ase_pso.properties.parts import charges_of
from ase_pso.version import __version__


class _Style(NamedTuple):
    """A ``pair_style`` of LAMMPS, with its settings and its ``pair_coeff`` lines."""

    name: str
    settings: str
    coefficients: list[tuple[str, str]]  # the types, and what follows them


def offsets_of(potential: Potential) -> dict[str, float]:
    """Return the energy of each atom that LAMMPS will lack."""
    by_number = potential.calculator().energy_by_number
    return {symbol: float(by_number[atomic_numbers[symbol]]) for symbol in potential.species}


def _refuse_the_inexpressible(terms: Terms) -> None:
    if terms.charges is not None:
        raise InputError(
            "LAMMPS has no charge equilibration with these integrals and neutral molecules"
        )
    for site, molecule in terms.hosts.items():
        raise InputError(
            f"LAMMPS's pair styles cannot express the virtual site {site} of {molecule.formula} "
            "molecules; export --to openmm"
        )
    if terms.molecules or terms.has_valence:
        raise InputError(
            "LAMMPS needs the bonds of molecules in a data file, so give the atoms to simulate "
            "with --structure FILE"
        )
    if terms.has_types:
        raise InputError("the export to LAMMPS gives each element one type, and takes no AtomType")
    for function in SumList(term for term in terms if term is not terms.ewald).functions:
        if function.neighbors and function.cutoff is None:
            raise InputError(
                f"the {function.title} has no cutoff, which LAMMPS needs; give one with --cutoff"
            )


def _with_ends(potential: Potential) -> Potential:
    """Return the potential with the cutoffs that an Ewald term gives the others in a cell."""
    if (ewald := potential.terms.ewald) is None:
        return potential
    *others, _ = potential.terms.in_a_cell(potential.values)  # the lattice sum comes last
    if len(others) + 1 < len(list(potential.terms)):
        raise InputError("LAMMPS takes the charges of ewald, but no pair term c/r beside them")
    terms, provenance = Terms([*others, ewald]), potential._provenance
    return Potential(potential.name, terms, potential.parameters, potential.offsets, provenance)


def lammps_files(potential: Potential) -> dict[str, str]:
    """Return the text of each file, by its name."""
    if not potential.terms.has_valence:
        potential = _with_ends(potential)
    terms, symbols = potential.terms.at(potential.values), potential.species
    _refuse_the_inexpressible(terms)
    # Nothing that LAMMPS would expand, continue or take for a tag may come from a user's name.
    name = re.sub(r"[^A-Za-z0-9 +_.-]", "_", potential.name)[:80]
    header = f"# UNITS: metal ; {name} for {' '.join(symbols)}, from ase-pso {__version__}"
    stem = "".join(symbols)
    files: dict[str, str] = {}
    styles: list[_Style] = []
    notes = []

    def add_file(style: str, text: str, settings: str = "") -> None:
        ending = style.replace("/", ".")
        again = sum(earlier.name == style for earlier in styles)
        path = f"{stem}_{again + 1}.{ending}" if again else f"{stem}.{ending}"
        files[path] = text
        styles.append(_Style(style, settings, [("* *", f"{path} {' '.join(symbols)}")]))

    native = native_style(potential)
    if native is not None:
        add_file(native.style, f"{header}\n{native.text}")
    taken = {id(term) for term in native.terms} if native else set()
    taken.add(id(potential.terms.ewald))
    left = [new for old, new in zip(potential.terms, terms, strict=True) if id(old) not in taken]
    sums_left = SumList(left)
    pairs, embeddings = sums_left.of_pairs, sums_left.embeddings
    for bond, _ in (entry for entry in sums_left.angular if entry[1]):
        raise InputError(
            f"LAMMPS has no style for the {bond.title}: of bond orders it takes only plain tersoff"
        )
    ending, ionic = [], []
    if (ewald := terms.ewald) is not None:
        style_name, included, lines = ionic_style(pairs, symbols, potential.values)
        pairs = [function for function in pairs if not any(function is f for f in included)]
        radii = [reach_of(included)] if included else []
        ionic = [_Style(style_name, "".join(f" {r:.15g}" for r in (*radii, ewald.cutoff)), lines)]
        is_shifted = any(f.cutoff and f.cutoff.style == "shift" for f in included)
        ending = ["pair_modify shift yes"] * is_shifted + [f"kspace_style pppm {ewald.accuracy:g}"]
        notes.append("The atoms need charges, as with atom_style charge.")
    if pairs or embeddings:
        notes.append(f"The tables hold from {inner_distance(potential):g} Angstrom outwards.")
    multipoles = sums_left.multipoles
    while embeddings or multipoles:
        layer = list({entry[0].labels: entry for entry in embeddings}.values())
        eam = Eam(potential, layer, pairs, multipoles)
        add_file(eam.style, eam.text(header))
        notes += [f"The embedding holds for densities up to {eam.greatest:.4g}."] * bool(layer)
        multipoles = [] if eam.style == "adp" else multipoles
        embeddings = [entry for entry in embeddings if not any(entry is done for done in layer)]
        pairs = [
            function
            for function in pairs
            if not any(function is included for included in eam.pairs)
        ]
    functions = [function for function, _ in sums_left.angular]
    if triplets := list(triplets_of(functions, sums_left.expansions, potential)):
        add_file("uf3", uf3_text(triplets, potential, header), " 3")
    for meam in meam_files(sums_left.angular_embeddings, sums_left.expansions, potential):
        included = meam.choose_pairs(potential, pairs)
        add_file("meam/spline", meam.text(potential, included, header))
        pairs = [function for function in pairs if not any(function is f for f in included)]
    for k, sums in enumerate(pair_layers(pairs, potential.values)):
        path, style = f"{stem}.table", _Style("table", f" spline {POINTS}", [])
        if not styles:  # every pair of types needs a coefficient
            sums = {elements: [] for elements in combinations_with_replacement(symbols, 2)} | sums
        for group, functions in sums.items():
            section = "-".join(group) + (f"_{k + 1}" if k else "")
            end = reach_of(functions or pairs)
            files.setdefault(path, f"{header}\n")
            files[path] += pair_table(section, functions, potential, end)
            types = " ".join(str(1 + symbols.index(symbol)) for symbol in group)
            style.coefficients.append((types, f"{path} {section} {end:.15g}"))
        styles.append(style)
    fragment = _fragment(potential, header, notes, styles + ionic)
    return {FRAGMENT: "\n".join([*fragment, *ending]) + "\n"} | files


def _fragment(
    potential: Potential, header: str, notes: list[str], styles: list[_Style]
) -> list[str]:
    lines = [
        header,
        "# Include this after the box is made, with its files in the working folder.",
        "#",
        "# type element  mass      offset (eV for each atom, to add to the energy of LAMMPS)",
    ]
    for k, (symbol, offset) in enumerate(offsets_of(potential).items(), start=1):
        mass = atomic_masses[atomic_numbers[symbol]]
        lines.append(f"# {k:4} {symbol:7} {mass:8.4f}   {offset:.12g}")
    lines += [f"# {note}" for note in notes]
    for k, charge in enumerate(charges_of(potential).values(), start=1):
        lines.append(f"set type {k} charge {charge:.15g}")
    names, listed = [s.name for s in styles], " ".join(s.name + s.settings for s in styles)
    is_hybrid = len(styles) > 1
    lines.append(f"pair_style hybrid/overlay {listed}" if is_hybrid else f"pair_style {listed}")
    for k, style in enumerate(styles):
        which = f"{style.name} " if is_hybrid else ""
        if names.count(style.name) > 1:
            which += f"{names[: k + 1].count(style.name)} "
        lines += [f"pair_coeff {t} {which}{rest}".rstrip() for t, rest in style.coefficients]
    if is_hybrid and "meam/spline" in names:
        lines.append("# LAMMPS can fail to derive shorter neighbour lists for so many styles.")
        lines.append("pair_modify neigh/trim no")
    return lines
