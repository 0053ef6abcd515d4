"""The HTML reports of a validation and of a search, and ``write_report`` for every report."""

from collections.abc import Iterator, Sequence

from ase_pso.calculators.calculator import PotentialCalculator
from ase_pso.errors import InputError
from ase_pso.fitting.optimizers.optimizer import Optimizer
from ase_pso.hopping.anharmonic import Anharmonic
from ase_pso.hopping.search import FreeEnergyBasinHopping
from ase_pso.hopping.summary import (
    anharmonic_rows,
    dropped_steps,
    minima_rows,
    nearly_free_modes,
    transition_lines,
    unsure_corrections,
)
from ase_pso.io.files import PathLike, write_once
from ase_pso.io.text import counted
from ase_pso.properties.results import Finding, Validation, verdict_of
from ase_pso.references.comparison import Comparison
from ase_pso.report import sources
from ase_pso.report.fit_page import FitReport
from ase_pso.report.force_fields import molecules_plot
from ase_pso.report.minima import minima_plot
from ase_pso.report.page import Page
from ase_pso.report.plots import curves_plot
from ase_pso.report.tables import cutoff_text, parameter_rows, title_of

# What a validation has done, by a property that shows it.
_CHECKS = {
    "structure": (
        "Crystals are at 0 K and zero pressure, in the space group that spglib found. Elastic "
        "constants allow for inner relaxation. Phonons are from finite displacements. Point "
        "defects are relaxed in a fixed cell of about 220 atoms, and surfaces are relaxed but not "
        "reconstructed. In a stacking fault, the atoms relax along the normal only. The measured "
        "values of the elements are from ASE's tables."
    ),
    "mixing_enthalpy": "Random alloys are special quasirandom structures of about 108 atoms.",
    "binding_energy": (
        "Clusters are the lowest of a brief basin-hopping search, with harmonic frequencies."
    ),
    "conformers": (
        "Conformers are from a brief basin-hopping search, and any second calculator relaxed them "
        "again. Frequencies are harmonic, at the lowest conformer. Torsion profiles are relaxed "
        "with the force field, and a second calculator gave the energies of those structures."
    ),
    "density": "The density and the heat of vaporisation are from a run at one atmosphere.",
    "diffusion": "g(r) and the diffusion constant are from a run at constant energy.",
}
_Z_METHOD = "The melting point is that of the Z method at constant volume, an upper estimate."
_COEXISTENCE = "The melting point is that at which crystal and melt coexist at zero pressure."


def write_report(result: Optimizer | Validation | FreeEnergyBasinHopping, path: PathLike) -> None:
    """Write a fit, a validation or a search as one HTML file that works offline."""
    if isinstance(result, Optimizer):
        potential, frame_sets = result.potential, result.objective._parts
        sets = {
            frame_set.name: Comparison(potential, frame_set.references, frame_set.anchor)
            for frame_set in frame_sets
        }
        html = FitReport(result, potential, sets, result.remarks()).html()
    elif isinstance(result, Validation):
        html = validation_page(result)
    elif isinstance(result, FreeEnergyBasinHopping):
        title = f"{result.atoms.get_chemical_formula()} at {result.temperature_K:g} K"
        html = SearchReport(result, title).html()
    else:
        raise InputError(f"expected an optimizer, a validation or a search, not {result!r:.60}")
    write_once(path, html)


def validation_page(found: Validation) -> str:
    potential = found.potential
    page = Page(f"Validation of {title_of(potential)}", found.level, found.verdict, found.findings)
    page.heading("Properties")
    if any(row.error is not None for row in found.rows):
        page.text("± is the spread over the fit's ensemble; for a run, its standard error.")
    for rows in found.tables().values():
        page.table(rows)
    page.heading("Curves")
    page.picture(curves_plot(found.curves), "The curves of the static checks and of the runs")
    page.heading("Parameters")
    if potential.terms.templates:
        page.picture(molecules_plot(potential), "Each molecule, with the types of its atoms")
    page.table(parameter_rows(potential, {}))
    names = {row.name for row in found.rows}
    sentences = [
        f"The potential {potential.name} ({cutoff_text(potential.terms)}) was tested with ase-pso.",
        "Each molecule was run hot, on its own and in a dense fluid."
        if potential.terms.has_valence
        else "Dimers were pushed together in search of holes, and a short run was made hot.",
        *(sentence for name, sentence in _CHECKS.items() if name in names),
    ]
    cited = sources.potential_sources(potential) + [sources.SPGLIB] * ("space_group" in names)
    has_z_curve = any(curve.title.endswith("Z curve") for curve in found.curves)
    if "melting_point" in names:
        sentences.append(_Z_METHOD if has_z_curve else _COEXISTENCE)
        cited += [sources.MORRIS] * (not has_z_curve)
    if has_z_curve or "diffusion" in names:
        cited.append(sources.GONZALEZ)
    page.methods(" ".join(sentences), [*cited, sources.ASE])
    return page.html()


class SearchReport:
    """The report of a basin-hopping search, with its picture and its HTML page."""

    def __init__(
        self, search: FreeEnergyBasinHopping, title: str, corrections: Sequence[Anharmonic] = ()
    ) -> None:
        self._corrections = corrections
        self._search, self._title, self._thermodynamics = search, title, search.thermodynamics()
        self.picture = minima_plot(self._thermodynamics, search.temperature_K, title)

    def _findings(self) -> Iterator[Finding]:
        search, best = self._search, self._thermodynamics.minima[0]
        if collapses := search.counts["collapsed"]:
            yield Finding("unsafe", f"The potential collapsed in {counted(collapses, 'step')}.")
        if not search.evidence.is_enough:
            yield Finding("caution", str(search.evidence))
        for doubt in unsure_corrections(
            self._corrections, self._thermodynamics.minima, search.temperature_K
        ):
            yield Finding("caution", doubt)
        calculator = search.atoms.calc
        if isinstance(calculator, PotentialCalculator) and (text := calculator.outside(best.atoms)):
            yield Finding("caution", f"In the best minimum, {text}.")
        for text in nearly_free_modes(self._thermodynamics, search.temperature_K):
            yield Finding("caution", text)
        yield from (Finding("note", text) for text in dropped_steps(search.counts))

    def html(self, unit: str = "eV") -> str:
        search, thermodynamics = self._search, self._thermodynamics
        temperature = search.temperature_K
        findings, best = list(self._findings()), thermodynamics.minima[0]
        share = thermodynamics.occupations(temperature)[0]
        level, verdict = verdict_of(findings)
        population = f", with {share:.0%} of the population" * (best.pressure is None)
        lead = f"The lowest free energy found is a {best.group} structure{population}."
        verdict = str(search.evidence) if level == "passed" else verdict
        page = Page(f"Search of {self._title}", level, f"{lead} {verdict}", findings)
        page.heading("Minima")
        for line in search._description():
            page.text(line)
        page.picture(self.picture, "The leading minima, and how their stability changes on heating")
        page.table(minima_rows(thermodynamics, temperature, unit))
        for line in transition_lines(thermodynamics, temperature):
            page.text(line)
        if self._corrections:
            page.heading("Anharmonic free energies")
            page.table(anharmonic_rows(self._corrections, thermodynamics.minima, temperature, unit))
        calculator = search.atoms.calc
        name = type(calculator).__name__
        if isinstance(calculator, PotentialCalculator):
            name = calculator.parameters["model"]
        kind = "quantum" if best.harmonic.quantum else "classical"
        rotor = " and a rigid rotor" if best.harmonic.rigid_rotor else ""
        kept = counted(len(thermodynamics.minima), "minimum that was", "minima that were")
        weights = f", with the order of the symmetry. Occupations are among the {kept} kept."
        if best.pressure is not None:
            weights = ": the phonons of a supercell, at the volume that the crystal has at 0 K."
        page.methods(
            f"Free-energy basin-hopping ran in ase-pso on {name}, with "
            f"{counted(search.walkers, 'walker')}, {counted(search.nsteps, 'step')} and seed "
            f"{search.seed}. Free energies are those of {kind} harmonic "
            f"oscillators{rotor}{weights}",
            [sources.HOPPING, *sources.model_sources(name), sources.ASE],
        )
        return page.html()
