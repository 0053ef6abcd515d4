"""The HTML report of a fit."""

import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import starmap
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ase_pso.arrays import Floats
from ase_pso.fitting.optimizers.genetic import GeneticAlgorithm
from ase_pso.fitting.optimizers.optimizer import Optimizer
from ase_pso.fitting.optimizers.particle_swarm import ParticleSwarm
from ase_pso.fitting.priors import is_near_its_solution
from ase_pso.io.text import counted
from ase_pso.potential.potential import Potential
from ase_pso.properties.dimers import dimer_results
from ase_pso.properties.results import Finding, verdict_of, worst_first
from ase_pso.references.comparison import Comparison
from ase_pso.references.frames import Reference
from ase_pso.report import sources
from ase_pso.report.angular_plots import embeddings_plot, maps_plot
from ase_pso.report.force_field_findings import force_field_findings
from ase_pso.report.force_fields import atom_type_rows, molecules_plot, valence_plot
from ase_pso.report.page import Page
from ase_pso.report.plots import convergence_plot, functions_plot, parity_plot
from ase_pso.report.tables import (
    basis_notes,
    cost_notes,
    crystal_rows,
    cutoff_text,
    error_rows,
    parameter_rows,
    target_rows,
    title_of,
)
from ase_pso.runtime.progress import activity
from ase_pso.runtime.trajectory import xyz_text

_WORST, _OVERFIT, _POOR = 10, 2.0, 0.5
_METHODS = {
    "projection": (
        "Independent starts searched the nonlinear parameters {how}, while the linear ones were "
        "solved exactly; bounded Levenberg–Marquardt polished each."
    ),
    "bhandari": "The swarm of Bhandari et al. searched all parameters.",
    "gonzalez-davis": "The swarm of González and Davis searched all parameters.",
    "javagenes": "The genetic algorithm of JavaGenes searched all parameters.",
}
_MANY_BODY = (
    "The coefficients were solved for by least squares, under a smoothness prior. A particle swarm "
    "chose the cutoffs, the density exponent and the strength of the prior by four-fold "
    "cross-validation, and Levenberg–Marquardt fitted the weights of any angular embeddings."
)
_DESCENT = (
    "Bounded Levenberg–Marquardt descended from the centres of Gaussian priors, which follow from "
    "the elements and the geometry. Standard errors come from the scatter between frames, and from "
    "the priors."
)


class _Frame(NamedTuple):
    """A frame from one of the sets, with its error in each target."""

    set_name: str
    reference: Reference
    errors: dict[str, Floats]

    @property
    def place(self) -> str:
        return os.path.basename(self.reference.place)

    def loss(self, scales: Mapping[str, float]) -> float:
        targets = (target for target in self.errors if target in scales)
        return sum(float(np.mean(self.errors[t] ** 2)) / scales[t] ** 2 for t in targets)

    def row(self) -> tuple[str, str, str]:
        errors, energy, force = self.errors, "", ""
        if "energy" in errors:
            energy = f"{1000 * errors['energy'][0]:.3g}"
        if "forces" in errors:
            force = f"{np.sqrt(np.mean(errors['forces'] ** 2)):.3g}"
        return f"{self.place}, {self.set_name}", energy, force

    def atoms(self) -> Atoms:
        original, results = self.reference.atoms, self.reference.results
        atoms = Atoms(original.numbers, original.positions, cell=original.cell, pbc=original.pbc)
        # The format cannot hold every character of a name.
        atoms.info = {"set": _plain(self.set_name), "source": _plain(self.place)}
        given = {"energy": results["energy"][0]} if "energy" in results else {}
        if "forces" in results:
            given["forces"] = results["forces"].reshape(-1, 3)
            atoms.arrays["force_error"] = self.errors["forces"].reshape(-1, 3)
        atoms.calc = SinglePointCalculator(atoms, **given)
        return atoms


class FitReport:
    """The report of a fit, with its plots and its HTML page.

    In ``sets``, the training sets come first.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        potential: Potential,
        sets: Mapping[str, Comparison],
        remarks: Mapping[str, str],
    ) -> None:
        self._optimizer, self._potential = optimizer, potential
        self._sets, self._remarks = sets, remarks
        self._objective = objective = optimizer.objective
        self._training = [sets[frame_set.name] for frame_set in objective._parts]
        self._frames = [frame for training in self._training for frame in training.references]

    @cached_property
    def parity(self) -> bytes:
        return parity_plot(self._potential, self._sets)

    @cached_property
    def functions(self) -> bytes:
        plot = valence_plot if self._potential.terms.has_valence else functions_plot
        return plot(self._potential, self._frames)

    @cached_property
    def molecules(self) -> bytes | None:
        return molecules_plot(self._potential) if self._potential.terms.templates else None

    @cached_property
    def maps(self) -> bytes | None:
        has_maps = self._potential.terms.many_body is not None
        return maps_plot(self._potential, self._frames) if has_maps else None

    @cached_property
    def findings(self) -> list[Finding]:
        return worst_first([*dimer_results(self._potential).findings, *self._doubts()])

    @cached_property
    def of_a_force_field(self) -> list[Finding]:
        return force_field_findings(self._potential, self._frames)

    def _doubts(self) -> Iterator[Finding]:
        optimizer = self._optimizer
        if not optimizer._finished():
            yield Finding("caution", "The fit was stopped before its end.")
        elif not optimizer.converged():
            only = "Even" if is_near_its_solution(self._objective.model) else "Only"
            yield Finding("caution", f"{only} {optimizer.verdict}, so a better fit may exist.")
        for pair in optimizer.holes():
            yield Finding(
                "caution", f"{pair} is not repulsive below the shortest distance of the data."
            )
        if bound := [name for name, remark in self._remarks.items() if "bound" in remark]:
            yield Finding("note", f"On a bound: {', '.join(bound)}.")
        yield from (Finding("note", text) for text in uncertainty_notes(self._potential))
        yield from starmap(Finding, self._potential.provenance.get("remarks", ()))
        yield from self.of_a_force_field
        yield from self.large_errors()
        yield Finding("note", "A good fit can still predict badly; ase-pso validate looks at that.")
        if len(self._sets) == len(self._training):
            yield Finding("note", "No frames were held out, so these errors are on the low side.")

    def large_errors(self) -> Iterator[Finding]:
        """Compare the training errors with the forces, and held-out errors with training errors."""
        training = Comparison.joined(self._training)
        seen = training.errors()
        if "forces" in self._objective.targets:
            size = np.sqrt(np.mean(training.values["forces"][0] ** 2))
            if seen["force_rmse"] > _POOR * size > 1e-3:
                share = f"{seen['force_rmse'] / size:.0%}"
                yield Finding("caution", f"The force error is {share} of the forces themselves.")
        unseen = {
            n: comparison.errors()
            for n, comparison in self._sets.items()
            if comparison not in self._training
        }
        for name, errors in unseen.items():
            for key, what in (("energy_rmse", "energy"), ("force_rmse", "force")):
                if errors[key] and seen[key] and errors[key] > _OVERFIT * seen[key] + 1e-6:
                    ratio = errors[key] / seen[key]
                    text = f"The {what} error on {name} is {ratio:.1f} times that in training."
                    yield Finding("caution", text)

    @cached_property
    def _worst(self) -> list[_Frame]:
        """Find the frames with the largest errors, in units of the scales of the loss."""
        scales = self._objective.scales
        frames = [
            _Frame(name, reference, errors)
            for name, comparison in self._sets.items()
            for reference, errors in zip(
                comparison.references, comparison.frame_errors(), strict=True
            )
        ]
        return sorted(frames, key=lambda frame: -frame.loss(scales))[:_WORST]

    @cached_property
    def worst_frames(self) -> str:
        return xyz_text([frame.atoms() for frame in self._worst])

    @activity("writing the report")
    def html(self, unit: str | None = None) -> str:
        potential, objective, optimizer = self._potential, self._objective, self._optimizer
        errors = {name: comparison.errors() for name, comparison in self._sets.items()}
        molecular = not any(reference.atoms.pbc.any() for reference in objective._references)
        rows = error_rows(errors, molecular, unit)
        fitted = [row for row in rows[1:-1] if row[0].split()[-1] in objective.targets]
        summary = ", ".join(f"{row[0]} {row[-2]} {row[-1]}" for row in fitted if row[-2])
        level, verdict = verdict_of(self.findings)
        if level == "passed":
            verdict = "It converged and has no hole. Is its error small beside what you will study?"
        title = f"Fit of {title_of(potential)}"
        page = Page(title, level, f"{verdict} RMSE ({list(errors)[-1]}): {summary}.", self.findings)
        if self.molecules is not None:
            page.heading("Molecules")
            page.picture(self.molecules, "Each molecule, with the types of its atoms")
            if potential.terms.non_bonded is not None:
                page.table(atom_type_rows(potential, unit))
        page.heading("Errors")
        page.table(rows)
        page.picture(self.parity, "Fitted against reference values")
        if tables := list(filter(None, [crystal_rows(potential), *target_rows(potential)])):
            page.heading("Crystals")
            for table in tables:
                page.table(table)
            for note in cost_notes(potential):
                page.text(note)
        page.heading("Worst frames")
        worst = [frame.row() for frame in self._worst]
        page.table([("Frame", "Energy error (meV/atom)", "Force RMSE (eV/Å)"), *worst])
        page.download(
            "worst.xyz", self.worst_frames, "holds them for ase gui, with the column force_error."
        )
        page.heading("Functions")
        page.picture(self.functions, "The fitted functions, over what the data sampled")
        if self.maps is not None:
            page.picture(self.maps, "The three-body energy, by the place of a second neighbour")
            if picture := embeddings_plot(potential, self._frames):
                page.picture(picture, "The functions of the angular embeddings")
        page.heading("Parameters")
        for note in basis_notes(potential):
            page.text(note)
        page.table(parameter_rows(potential, self._remarks, unit))
        if correlated := _correlated(potential):
            page.table([("Strongest correlations", ""), *correlated])
        page.heading("Convergence")
        steps = counted(optimizer.nsteps, "step")
        page.text(f"Loss {optimizer.loss:.6g} after {steps}; {optimizer.verdict}.")
        ends = optimizer._strategy.results if self.maps is None else None
        plot = convergence_plot(optimizer._history, optimizer.nsteps, ends)
        page.picture(plot, "The loss by step" + ", and that of each start" * (ends is not None))
        page.methods(self._methods(), self._sources())
        return page.html()

    def _methods(self) -> str:
        potential, objective, optimizer = self._potential, self._objective, self._optimizer
        losses = " and ".join(dict.fromkeys(frame_set.loss.name for frame_set in objective._parts))
        sentences = [
            f"The model {potential.name} ({cutoff_text(potential.terms)}) was fitted with ase-pso "
            f"to the {' and '.join(objective.targets)} of "
            f"{counted(len(objective._references), 'frame')}, under a {losses} loss, with seed "
            f"{optimizer.seed}.",
        ]
        members = len(potential.provenance.get("ensemble", ()))
        if is_near_its_solution(objective.model):
            sentences.append(_DESCENT)
            how = "drawn from the Gaussian approximation of the parameters' distribution"
        elif potential.terms.many_body is None:
            sentences += [
                _search_of(optimizer)[0],
                "Standard errors come from a jackknife over frames.",
            ]
            how = "fitted to frames drawn with replacement"
        else:
            sentences.append(_MANY_BODY)
            how = "drawn from the posterior distribution of the coefficients"
        sentences += [f"An ensemble of {members} potentials was {how}."] * bool(members)
        return " ".join(sentences)

    def _sources(self) -> Sequence[str]:
        citations = sources.model_sources(self._potential.name)
        if not is_near_its_solution(self._objective.model):
            citations += _search_of(self._optimizer)[1]
        if any(frame_set.loss.is_by_element("forces") for frame_set in self._objective._parts):
            citations.append(sources.DUBOIS)
        return [*citations, sources.ASE]


def _search_of(optimizer: Optimizer) -> tuple[str, list[str]]:
    """Return a sentence on the algorithm, and what to cite for it."""
    method = _METHODS.get(optimizer.algorithm)
    if method and isinstance(optimizer, GeneticAlgorithm):
        return method.format(how="by a genetic algorithm"), [sources.GLOBUS]
    if method and isinstance(optimizer, ParticleSwarm):
        return method.format(how="with particle swarms"), [sources.BHANDARI, sources.GONZALEZ]
    return f"{type(optimizer).__name__} ({optimizer.algorithm}) searched the parameters.", []


def uncertainty_notes(potential: Potential) -> list[str]:
    return list(potential.provenance.get("uncertainty", {}).get("notes", []))


def _correlated(potential: Potential) -> list[tuple[str, str]]:
    names = list(potential.standard_errors)
    stored = potential.provenance.get("uncertainty", {}).get("correlations", [])
    if not stored:
        return []
    matrix = np.reshape(stored, (len(names), len(names)))
    pairs = sorted(zip(*np.triu_indices(len(names), 1), strict=True), key=lambda p: -abs(matrix[p]))
    return [(f"{names[a]} and {names[b]}", f"{matrix[a, b]:+.3f}") for a, b in pairs[:6]]


def _plain(text: str) -> str:
    return "".join(c if c.isascii() and (c.isalnum() or c in " ./:_-") else "_" for c in text)
