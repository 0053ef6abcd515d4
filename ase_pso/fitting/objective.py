"""The objective function that a fit minimises."""

import copy
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculationFailed
from numpy.typing import ArrayLike

from ase_pso.arrays import Floats
from ase_pso.errors import FitWarning, InputError, finite, located, positive
from ase_pso.fitting.dipoles import dipole_penalties
from ase_pso.fitting.frame_sets import FrameSet, Part, parts_of, thinned, without_free_atoms
from ase_pso.fitting.jacobian.dataset import Dataset
from ase_pso.fitting.jacobian.lattice import LatticeSums
from ase_pso.fitting.jacobian.shards import SMALL, choose_shards, list_size
from ase_pso.fitting.net_charges import require_constant_charges
from ase_pso.fitting.neutrality import with_neutral_energies
from ase_pso.fitting.optimizers.optimizable import ParameterVector
from ase_pso.fitting.priors import is_near_its_solution, prior_weights, without_priors
from ase_pso.fitting.problem import Problem
from ase_pso.fitting.scales import bond_lengths, composition_fit, neighbour_distance, with_reach
from ase_pso.fitting.space import Space
from ase_pso.fitting.targets.measured import Measured, require_a_crystal_of
from ase_pso.fitting.targets.physical import own_phases
from ase_pso.fitting.targets.rows import Row, WeightedSums, unrelaxed_rows
from ase_pso.potential.formulas.forms import check_size
from ase_pso.potential.model import Model, require_model
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms.collection import group_of
from ase_pso.potential.terms.ewald import coulomb_factor
from ase_pso.potential.terms.function import BONDED, EVERY, Function
from ase_pso.properties.crystals.in_data import Crystals, crystals_in
from ase_pso.properties.crystals.phases import Phase
from ase_pso.references.comparison import Comparison
from ase_pso.references.divided import holding_ranks, in_full
from ase_pso.references.frames import TARGETS, Reference, data_hash
from ase_pso.runtime.driver import digest
from ase_pso.runtime.progress import activity
from ase_pso.runtime.ranks import ALONE, ranks_of
from ase_pso.runtime.threads import library_threads, thread_count
from ase_pso.version import __version__

# Enough to find a basin with, for each parameter: pairs and triplets, frames of a kind, and data.
_COARSE_WORK, _COARSE_FRAMES, _COARSE_DATA = 8_000, 2, 30


class Objective:
    """The objective of a fit: Σ (RMSE / scale)² of a model on reference frames, over its targets.

    Args:
        frames: Atoms with results, as ``read_references`` gives, or with a calculator; or
            FrameSets.
        targets: Any of "energy", "forces", "stress" and "dipole". By default energies, forces if
            present, and the dipoles of clusters if present and the model has free charges.
        weights: One for each frame. By default ``atoms.info["weight"]``, or 1.
        scales: By target. The defaults are 0.01 eV per atom, 0.1 eV/Å, 1 GPa and 0.02 e·Å.
        loss: "squared", "absolute", "huber", "relative" or "rrms".
        boltzmann_K: Weigh each frame by the Boltzmann factor of its energy per atom.
        priors: By parameter, a value and the distance from it that adds 1 to the loss.
        extra: Measured properties of crystals, and functions of a Potential. The square of each
            number that such a function returns is added to the loss.
        threads: By default OMP_NUM_THREADS, or all cores. MPI ranks divide the cores among them.
        comm: The MPI communicator of the ranks that fit together, or False for none. By default
            all that a launcher started.
        spread: What those ranks divide: "particles", or "frames" to save memory. By default the
            frames if their neighbour lists would crowd a node. With frames, every use of the
            objective must be made on all ranks.

    Attributes:
        names: The free parameters.
        model: With the cutoff that periodic data needed, if it had none.
        spread: "particles" or "frames".

    Example:
        >>> from ase import Atoms
        >>> from ase.calculators.lj import LennardJones
        >>> from ase_pso import Objective, models
        >>> dimers = [Atoms("Ar2", [(0, 0, 0), (0, 0, r)]) for r in (3.2, 3.5, 3.8, 4.2, 5.0)]
        >>> for atoms in dimers:
        ...     atoms.calc = LennardJones(sigma=3.4, epsilon=0.01, rc=100)
        >>> objective = Objective(models.lennard_jones("Ar"), dimers)
        >>> round(objective({"epsilon": 0.01, "sigma": 3.4}), 9)
        0.0
    """

    def __new__(cls, model: Model | None = None, *_: Any, **__: Any) -> "Objective":
        if cls is Objective and isinstance(model, Model) and model.terms.many_body:
            from ase_pso.fitting.many_body.objective import ManyBodyObjective  # a subclass

            return super().__new__(ManyBodyObjective)
        return super().__new__(cls)

    def __init__(
        self,
        model: Model,
        frames: Atoms | Iterable[Atoms] | FrameSet | Iterable[FrameSet],
        targets: str | Sequence[str] | None = None,
        *,
        weights: Iterable[float] | None = None,
        scales: Mapping[str, float] | None = None,
        loss: str = "squared",
        boltzmann_K: float | None = None,
        priors: Mapping[str, tuple[float, float]] | None = None,
        extra: Iterable[Callable[[Potential], ArrayLike]] = (),
        threads: int | None = None,
        comm: Any = None,
        spread: str = "auto",
    ) -> None:
        model = require_model(model)
        self._ranks, self._wanted_threads = ranks_of(comm), threads
        self._threads = thread_count(threads)
        defaults = FrameSet((), targets=targets, scales=scales, loss=loss, boltzmann_K=boltzmann_K)
        # Only the many-body fit works with frames that the ranks have divided as they read them.
        needs_all = model.terms.many_body is None
        frame_sets = [part.in_full(needs_all) for part in parts_of(frames, defaults, weights)]
        self._free_atoms: dict[str, float] = {}
        if model.offsets:
            frame_sets, self._free_atoms = without_free_atoms(frame_sets)
        self._parts = frame_sets = with_neutral_energies(model, frame_sets, self._ranks.leads)
        self._references = references = [
            r for frame_set in frame_sets for r in frame_set.references
        ]
        self.targets = tuple(name for name in TARGETS if any(name in p.scales for p in frame_sets))
        self.scales = {
            name: scale
            for frame_set in frame_sets[::-1]
            for name, scale in frame_set.scales.items()
        }
        self.extra = (extra,) if callable(extra) else tuple(extra)
        if not all(map(callable, self.extra)):
            raise InputError("each of extra must be a function of a potential")
        self._measured = [term for term in self.extra if type(term) is Measured]
        self._targets = [target for measured in self._measured for target in measured._targets]
        self._given_priors = [prior_formula(model, *entry) for entry in (priors or {}).items()]
        model = without_priors(model, priors or ())
        self.model = model = with_reach(model, references)
        self.names = tuple(name for name, p in model.parameters.items() if p.free)

        for measured in self._measured:
            require_a_crystal_of(model.terms, measured)
        require_constant_charges(model.terms, model.parameters, self.names)
        _check_formulas(model, self.names, with_slopes=self.targets != ("energy",))

        present = {s for reference in references for s in reference.atoms.symbols.species()}
        fits_offsets = model.offsets and "energy" in self.targets
        self._free_atoms = {s: e for s, e in self._free_atoms.items() if s in model.species}
        unknown_offsets = present - self._free_atoms.keys() if fits_offsets else set()
        self._offsets = tuple(s for s in model.species if s in unknown_offsets)
        with library_threads():
            baseline, self._energy_scale = composition_fit(references, model.species)
        self._baseline = {s: baseline[s] * (s in self._offsets) for s in model.species}
        self._baseline |= self._free_atoms
        self._last: tuple[Any, dict[str, Comparison]] | None = None
        self._dipole_penalties: list[str] = []
        self._vector: ParameterVector | None = None
        self._prepare(spread)

    def _prepare(self, spread: str) -> None:
        model, references = self.model, self._references
        shards = choose_shards(model.terms, references, spread, self._ranks)
        if shards.size > 1:
            shards.require_same(self._identity())
        self.spread = "frames" if shards.size > 1 else "particles"
        self._take_dipoles()
        has_lattice = model.terms.periodic.sums.lattice_sums and (
            self._targets or any(reference.atoms.pbc.any() for reference in references)
        )
        self._lattice = LatticeSums(model) if has_lattice else None
        self._dataset = self._dataset_of(self._parts, shards=shards)
        if not (
            self._dataset.shortest or self.extra or self._given_priors or model.terms.has_valence
        ):
            _refuse_the_cutoff(model, references)
        self._distances: dict[Any, float] = {}
        self._problems: dict[tuple[bool, bool], Problem] = {}
        self._problem(solve=True)
        self._warn_of_thin_data()

    def __call__(self, values: Mapping[str, float] | ArrayLike) -> Any:
        """Return the loss, with the best offsets, for values by name or in the order of ``names``.

        An array with one row for each candidate is evaluated in one call, and gives an array.
        """
        array = self._in_order(values)
        loss_b = self._solved(array.reshape(max(1, array[..., :1].size), len(self.names)))[1]
        return loss_b.reshape(array.shape[:-1]) if array.ndim > 1 else float(loss_b[0])

    def potential(self, values: Mapping[str, float] | ArrayLike) -> Potential:
        """Return the potential with these values, the best offsets for them, and its errors."""
        x_bv, loss_b = self._solved(self._in_order(values).reshape(1, -1))
        return self._potential(self._problem(solve=False), x_bv[0], float(loss_b[0]), {})

    def optimizable(self, **start: float) -> ParameterVector:
        """Return the parameters as an object that ASE's BFGS, LBFGS or FIRE can move.

        Parameters that ``start`` leaves out begin at their value, or in the middle of their range.
        """
        self.model.parameters.check_names(start)
        problem = self._problem(solve=True, relaxes=True)
        provenance = {"method": "local optimizer"}
        return ParameterVector(
            problem, start, lambda x_v, loss: self._potential(problem, x_v, loss, provenance)
        )

    def __ase_optimizable__(self) -> ParameterVector:
        if self._vector is None:
            self._vector = self.optimizable()
        return self._vector

    # The members below serve the package's own optimizers.

    def _take_dipoles(self) -> None:
        self._dipole_penalties = dipole_penalties(self.model, self._parts)
        if self._dipole_penalties and "dipole" not in self.targets:
            self.targets = (*self.targets, "dipole")

    @activity("listing the neighbours")
    def _dataset_of(self, frame_sets: Sequence[Part], **options: Any) -> Dataset:
        return Dataset(self.model, frame_sets, self._baseline, lattice=self._lattice, **options)

    def _problem(self, solve: bool, relaxes: bool = False) -> Problem:
        """Return the problem of a search, in which measured properties are rows.

        Without ``solve``, or with ``relaxes``, each candidate relaxes their crystals instead.
        """
        key = solve, bool(self._targets) and (relaxes or not solve)
        if key not in self._problems:
            model = self.model.with_penalties(*self._given_priors, *self._dipole_penalties)
            space = Space(model, solve, self._offsets, self._scales_of)
            functions = [f for f in self.extra if key[1] or type(f) is not Measured]
            rows = [] if key[1] else self._first_rows
            extra = partial(self._extra, functions) if functions else None
            coarse = self._coarse(bool(functions)) if solve else None
            dataset, coarse = (
                self._with_rows(self._dataset, rows),
                coarse and self._with_rows(coarse, rows),
            )
            terms = self._lattice.terms if self._lattice else model.terms
            weights = prior_weights(terms, space, self._parts, self._monomers)
            self._problems[key] = Problem(
                terms, dataset, space, self._threads, extra, coarse, weights
            )
        return self._problems[key]

    @staticmethod
    def _with_rows(dataset: Dataset, rows: Sequence[Row]) -> Dataset:
        return dataset.with_sums(WeightedSums.of(rows))

    @property
    def _is_ionic(self) -> bool:
        return any(parameter.unit == "e" for parameter in self.model.parameters.values())

    @cached_property
    def _first_rows(self) -> list[Row]:
        return unrelaxed_rows(self._targets, self._is_ionic)

    @cached_property
    def _crystals(self) -> Crystals:
        terms = self.model.terms
        is_of_atoms = not (terms.molecules or terms.has_valence or terms.sums.atom_types)
        return crystals_in(self._references if is_of_atoms else [])

    @cached_property
    def _own_phases(self) -> list[Phase]:
        return own_phases(self._crystals, self.model.species, self._is_ionic)

    @property
    def _without_a_free_atom(self) -> set[str]:
        is_absolute = self._has_absolute_energies and not self.model.offsets
        return set() if is_absolute else set(self.model.species) - self._free_atoms.keys()

    @property
    def _has_absolute_energies(self) -> bool:
        return all("energy" in part.scales and part.anchor is None for part in self._parts)

    @property
    def _monomers(self) -> list[str]:
        """The molecules of a force field that no frame has beside another one, or an image."""
        blocks = [block.molecular for block in self._dataset.blocks if block.molecular]
        own = {name for block in blocks for name in block.in_contact}
        in_contact = set().union(*self._dataset.shards.gathered(own))
        return [t.name for t in self.model.terms.templates if t.name not in in_contact]

    def _on(self, frame_sets: list[Part]) -> "Objective":
        """Return the same objective on some of its frames."""
        other = copy.copy(self)
        vars(other).pop("_data_hash", None)
        other._parts, other._references = (
            frame_sets,
            [r for frame_set in frame_sets for r in frame_set.references],
        )
        other._take_dipoles()
        other._dataset = self._dataset_of(frame_sets, shards=self._dataset.shards)
        other._problems, other._vector, other._distances, other._last = {}, None, {}, None
        return other

    def _coarse(self, has_functions: bool) -> Dataset | None:
        """Return evenly spaced frames under a squared loss, unless that is what the data are."""
        if is_near_its_solution(self.model):
            return None
        size, dataset = max(len(self.names), 4), self._dataset
        stride = min(dataset.work // _COARSE_WORK, dataset.count // _COARSE_DATA) // size
        frame_sets = [
            thinned(frame_set, stride, _COARSE_FRAMES * size) for frame_set in self._parts
        ]
        kept = [reference for frame_set in frame_sets for reference in frame_set.references]
        if len(kept) < len(self._references) or not dataset.squared:
            # Every rank has all of these, so that they can spread the starts, unless they are
            # large.
            terms, shards = self.model.terms, dataset.shards
            is_minor = 10 * shards.size * len(kept) <= len(self._references)
            if shards.size == 1 or is_minor or list_size(terms, kept)[1] < SMALL:
                shards = ALONE
            return self._dataset_of(frame_sets, plain=True, shards=shards)
        return dataset if has_functions or dataset.spans else None

    def _extra(self, functions: Sequence[Callable[..., Any]], values: dict[str, float]) -> Floats:
        model = self.model
        try:
            potential = Potential(model.name, model.terms, model.parameters.updated(values))
        except InputError:  # such as a tie that is undefined here
            return np.array([np.nan])
        try:
            return np.concatenate(
                [np.ravel(function(potential)) for function in functions], dtype=float
            )
        except CalculationFailed:
            return np.array([np.nan])

    def _named(self, problem: Problem, x_v: Floats) -> tuple[dict[str, float], dict[str, float]]:
        """Return the free parameters and the whole offsets at a point."""
        values, offsets = problem.space.named(x_v)
        return values, {
            s: offset + self._baseline[s] for s, offset in offsets.items()
        } | self._free_atoms

    def _bare(self, problem: Problem, x_v: Floats) -> Potential:
        (values, offsets), model = self._named(problem, x_v), self.model
        parameters = model.parameters.updated({name: {"value": v} for name, v in values.items()})
        return Potential(model.name, model.terms, parameters, offsets)

    def _potential(
        self, problem: Problem, x_v: Floats, loss: float, provenance: Mapping[str, Any]
    ) -> Potential:
        return self._with_errors(self._bare(problem, x_v), loss, provenance)

    def _with_errors(
        self, potential: Potential, loss: float, provenance: Mapping[str, Any]
    ) -> Potential:
        """Return a fit with its training errors and its training range in its provenance."""
        anchored = [frame_set.anchor for frame_set in self._parts if "energy" in frame_set.scales]
        if self._offsets and anchored[0] is not None and None not in anchored:
            # Differences leave the zero of the energy open, so the reference frame sets it.
            atoms, results = anchored[0][:2]
            shift = results["energy"][0] - potential.calculator().get_potential_energy(atoms)
            offsets = {s: offset + shift / len(atoms) for s, offset in potential.offsets.items()}
            potential = Potential(potential.name, potential.terms, potential.parameters, offsets)
        comparisons = self._compared(potential)

        def summaries() -> tuple[dict[str, Any], dict[str, Any]]:
            whole, details = Comparison.joined(comparisons.values()), dict[str, Any]()
            if len(comparisons) > 1:
                details["set_errors"] = {name: c.errors() for name, c in comparisons.items()}
            if len(whole.densities):
                details["densities"] = whole.density_ranges()
            errors = whole.errors()
            if (
                "forces" in self.targets
                and (size := np.mean(whole.values["forces"][0] ** 2)) > 1e-6
            ):
                details["relative_force_rmse"] = float(errors["force_rmse"] / np.sqrt(size))
            return details, errors

        details, errors = holding_ranks(self._references).from_leader(summaries)
        return potential.with_provenance(
            program=f"ase-pso {__version__}",
            data_sha256=self._data_hash,
            scales=self.scales,
            shortest_distances=self._shortest_distances,
            **{**provenance, **details, **self._crystals.record(self._has_absolute_energies)},
            loss=finite(loss, "the loss"),
            training_errors=errors,
        )

    def _compared(self, potential: Potential) -> dict[str, Comparison]:
        """Return the predictions for each set. Those of the last potential are kept."""
        key = potential.values, potential.offsets, potential.terms.many_body
        if self._last is None or self._last[0] != key:
            sets = {p.name: Comparison(potential, p.references, p.anchor) for p in self._parts}
            self._last = key, sets
        return dict(self._last[1])

    @property
    def _shortest_distances(self) -> dict[str, float]:
        shortest, real = self._dataset.shortest.items(), self.model.terms.types.keys()
        return {"-".join(group): round(r, 4) for group, r in shortest if set(group) <= real}

    @cached_property
    def _data_hash(self) -> str:
        return data_hash(in_full(self._references))

    def _identity(self) -> dict[str, str]:
        """Return hashes by which a restart file recognises its own fit."""
        loss = [
            [
                [p.weight, p.scales, p.loss.name, p.anchor and data_hash([p.anchor])]
                for p in self._parts
            ],
            [reference.weight for reference in self._references],
            [*self._given_priors, *self._dipole_penalties],
            *([self._free_atoms] if self._free_atoms else []),
            [
                getattr(extra_term, "__name__", None) or _plain(extra_term)
                for extra_term in self.extra
            ],
        ]
        model = self.model._identity()
        return {"data set": self._data_hash, "model": digest(model), "loss": digest(loss)}

    def _scales_of(self, function: Function) -> dict[str, float]:
        key = (function.labels[:2], bool(function.neighbors))
        if key not in self._distances:
            self._distances[key] = neighbour_distance(self._dataset, self.model.terms, function)
        return {"r0": self._distances[key], "e0": self._energy_scale}

    def _in_order(self, values: Mapping[str, float] | ArrayLike) -> Floats:
        if isinstance(values, Mapping):
            self.model.parameters.check_names(values)
            missing = [name for name in self.names if name not in values]
            if missing:
                raise InputError(f"no value for {', '.join(missing)}")
            values = [values[name] for name in self.names]
        array = np.asarray(values, dtype=float)
        if array.shape[-1:] != (len(self.names),):
            raise InputError(
                f"expected values for {', '.join(self.names)}; got shape {array.shape}"
            )
        return array

    def _solved(self, values_bv: Floats) -> tuple[Floats, Floats]:
        problem = self._problem(solve=False)
        values_bv = np.hstack([np.zeros((len(values_bv), len(self._offsets))), values_bv])
        x_bv, loss_b = problem.solve(problem.space.point(values_bv))
        # Solving again from there removes the rounding that a large first step leaves in the loss.
        if self._offsets:
            x_bv, loss_b = problem.solve(x_bv)
        return x_bv, np.where((problem.space.log & (values_bv < 0)).any(axis=1), np.inf, loss_b)

    def _warn_of_thin_data(self) -> None:
        messages = []
        unknowns = len(self.names) + len(self._offsets)
        has_priors = self._given_priors or any(p.prior for p in self.model.parameters.values())
        if self._dataset.count < unknowns and not (self.extra or has_priors):
            messages.append(
                f"fewer data ({self._dataset.count}) than parameters ({unknowns}, offsets "
                "included): many different fits will look perfect"
            )
        if not self.names:
            messages.append("every parameter is fixed or tied, so there is nothing to search")
        terms = self.model.terms
        for group, reach in terms.reach.items():
            functions = [f for f in terms.functions if group in map(group_of, f.neighbors)]
            if functions and all(map(coulomb_factor, functions)):  # that law needs no data
                continue
            if EVERY in group:
                continue
            least = self._dataset.shortest.get(group)
            group = (group[0], group[1].lstrip(BONDED))
            if least is None:
                messages.append(f"the data have no {'–'.join(group)} pair within the cutoff")
            elif least > 0.75 * reach:
                messages.append(
                    f"the {'–'.join(group)} cutoff of {reach:g} Å barely reaches the nearest "
                    f"neighbours, at {least:.2f} Å; consider a longer one"
                )
        for valence in terms.sums.valence_sums:
            own = any(
                b.molecular and len(b.molecular.chains(valence)) for b in self._dataset.blocks
            )
            is_built_in = any(
                self.model.parameters[name].prior
                for name in valence.function.formula.names
                if name in self.model.parameters
            )
            if not any(self._dataset.shards.gathered(own)) and not is_built_in:
                messages.append(f"the data have no {valence.function.title}")
        if terms.templates:
            counts = [b.molecular.molecules for b in self._dataset.blocks if b.molecular]
            seen = set().union(*self._dataset.shards.gathered(set().union(*counts)))
            if absent := [t.name for t in terms.templates if t.name not in seen]:
                messages.append(f"the data have no {', '.join(absent)}, whose terms are guesses")
        for message in messages if self._ranks.leads else ():
            warnings.warn(message, FitWarning, stacklevel=4)


def _check_formulas(model: Model, free: Sequence[str], with_slopes: bool) -> None:
    for function in model.terms.functions:
        formula = function.with_end()[0].substitute(model.parameters.ties)
        columns = [name for name in formula.names if name in free]
        with located(function.title):
            check_size(
                formula, function.variables, columns, with_slopes and bool(function.variables)
            )


def _refuse_the_cutoff(model: Model, references: Sequence[Reference]) -> None:
    """Raise the error for data that have no pair within the cutoff, if they have any at all."""
    reach = max(model.terms.reach.values(), default=np.inf)
    if np.isfinite(reach) and (bonds := bond_lengths(references)):
        raise InputError(
            f"no two atoms of the data are within the cutoff of {reach:g} Å, for neighbours "
            f"are about {min(bonds.values()):.2f} Å apart; choose a longer one"
        )


def require_objective(objective: object) -> Objective:
    if not isinstance(objective, Objective):
        raise InputError(f"expected an Objective(model, frames), not {objective!r:.60}")
    return objective


def _plain(thing: object) -> str:
    """Describe an object without its address, which differs from run to run."""
    return re.sub(r" at 0x\w+", "", repr(thing))


def prior_formula(model: Model, name: str, entry: Any) -> str:
    with located(f"the prior of {name}"):
        model.parameters.check_names([name])
        if not isinstance(entry, tuple | list) or len(entry) != 2:
            raise InputError("give a value and a width")
        return f"({name} - {finite(entry[0], 'the value')!r}) / {positive(entry[1], 'the width')!r}"
