"""The HTML report of a basin-hopping search."""

from collections.abc import Iterator, Sequence

from ase_pso.calculators.calculator import PotentialCalculator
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
from ase_pso.io.text import counted
from ase_pso.properties.results import Finding, verdict_of
from ase_pso.report import sources
from ase_pso.report.minima import minima_plot
from ase_pso.report.page import Page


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
