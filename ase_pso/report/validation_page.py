"""The HTML report of a validation."""

from ase_pso.properties.results import Validation
from ase_pso.report import sources
from ase_pso.report.force_fields import molecules_plot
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
