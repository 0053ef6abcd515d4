"""Free-energy basin-hopping: Sutherland-Cash et al., Chem. Phys. Lett. 625, 1 (2015)."""

import time
import warnings
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from typing import IO, Any

import numpy as np
from ase import Atoms, units

from ase_pso import limits
from ase_pso.calculators.calculator import PotentialCalculator
from ase_pso.calculators.external import CalculatorError
from ase_pso.errors import InputError, SearchWarning, finite, positive, whole
from ase_pso.hopping.anharmonic import POPULATIONS, Anharmonic, sampled
from ase_pso.hopping.bonding import checked_changes
from ase_pso.hopping.convergence import COMPILED, DEAR, OURS, Evidence
from ase_pso.hopping.minima_files import write_minima
from ase_pso.hopping.minimum import Harmonic, Minimum, checked_temperature
from ase_pso.hopping.move import Move
from ase_pso.hopping.preparation import prepare
from ase_pso.hopping.quencher import Quencher
from ase_pso.hopping.replicas import Replicas, StepBatch, from_version_1
from ase_pso.hopping.settings import Settings, Tuning, default_patience
from ase_pso.hopping.summary import is_floppy, minima_rows, nearly_free_modes, what_is_searched
from ase_pso.hopping.thermodynamics import Thermodynamics
from ase_pso.hopping.walk import COUNTS, WalkLog
from ase_pso.io.files import PathLike
from ase_pso.io.text import html_table
from ase_pso.runtime.driver import Driver, OtherRunError
from ase_pso.runtime.progress import activity
from ase_pso.runtime.threads import library_threads, thread_count

_LOG_EVERY = 1000  # steps, beside those that find a new best
# The steps between synchronisations of the walkers. With a costly calculator, a walker gains more
# from what the others have found.
_MEET_EVERY, _MEET_SOONER = 100, 5
_CRYSTAL_STEP = 0.5  # spacings; a smaller displacement mostly finds variants of one crystal


class FreeEnergyBasinHopping(Driver):
    """A basin-hopping search that accepts or rejects each minimum by its harmonic free energy.

    While it runs, ``atoms`` is the first walker's present minimum; afterwards it is the best one.
    In a step, every walker hops once.

    Args:
        atoms: A cluster, a molecule, a slab or a crystal, with any calculator. ``FixAtoms`` is
            honoured, and a periodic cell is fixed unless there is a pressure. ASE's
            FrechetCellFilter may stand for both the atoms and the pressure.
        temperature_K: The physical temperature. At 0 this is ordinary basin-hopping. Several
            temperatures are assigned to the walkers in turn, and minima are ranked at the first.
        quantum: Use quantum oscillators, zero-point energy included.
        rigid_rotor: Add the free rotation of the whole cluster.
        moves: Move objects; see ``ase_pso.moves``.
        rigid: Lists of atoms that move as one. The molecules of our potentials and those under
            ASE's ``FixBondLengths`` are rigid anyway.
        allow: What may change in a flexible molecule: any of "bonds", "chirality", "double-bonds"
            and "amides". By default none does. Atoms that form no molecule are always free.
        mobile: The indices of the atoms that hop, beside fixed atoms or in a fixed cell. The other
            free atoms only relax. By default they are the adsorbates, or the atoms near a defect.
        pressure_GPa: Makes the cell variable, at this pressure.
        step_size: The size of a displacement, in Å. By default it adapts.
        metropolis_temperature_K: The temperature of the acceptance test. By default it adapts.
            Several are assigned to the walkers in turn.
        patience: The number of steps without improvement after which a walker starts again from a
            random structure.
        tolerance: The RMS gradient in eV/Å at which a quench ends. Raise it for noisy forces.
        max_minima: How many minima to keep.
        walkers: The number of walkers, which share one minima database. By default there is one for
            each temperature. Those at different temperatures swap minima by replica exchange.
            Threads and ranks divide the walkers, and have no effect on the result.
        meet_every: The number of steps after which walkers share their minima and try replica
            exchange. By default 100 for a free cluster with one of our potentials, and otherwise 5.
        threads: By default OMP_NUM_THREADS, or all cores. Walkers run on one thread unless they
            search a free cluster with one of our potentials.
        logfile: A path, an open file, "-" for standard output, or None.
        trajectory: A path or an ASE Trajectory, for each minimum that the first walker moves to.
        restart: A JSON file that keeps the state. If it exists, the search goes on from there.
        rng: A seed or a NumPy generator. Without one, a seed is drawn; it is kept as ``seed``.
        comm, time_limit, checkpoint_every: As in ParticleSwarm.

    Example:
        The best cluster of 13 Lennard-Jones atoms is the icosahedron, at −44.327 ε.

        >>> from ase_pso import FreeEnergyBasinHopping, models, random_cluster
        >>> argon = models.lennard_jones("Ar", epsilon=0.01, sigma=3.4).calculator()
        >>> atoms = random_cluster("Ar13", argon, rng=0)
        >>> search = FreeEnergyBasinHopping(atoms, temperature_K=10, rng=0, logfile=None)
        >>> _ = search.run(100)
        >>> search.best.point_group, round(search.best.energy / 0.01, 3)
        ('Ih', -44.327)
    """

    restart_kind = "hopping restart"
    restart_version = 3

    def __init__(
        self,
        atoms: Atoms,
        temperature_K: float | Sequence[float],
        *,
        quantum: bool = False,
        rigid_rotor: bool = False,
        moves: Iterable[Move] | None = None,
        rigid: Iterable[Iterable[int]] | None = None,
        allow: Iterable[str] | str = (),
        mobile: Iterable[int] | None = None,
        pressure_GPa: float | None = None,
        step_size: float | None = None,
        metropolis_temperature_K: float | Sequence[float] | None = None,
        patience: int | None = None,
        tolerance: float = 1e-6,
        max_minima: int = 500,
        walkers: int | None = None,
        meet_every: int | None = None,
        threads: int | None = None,
        logfile: IO[str] | PathLike | None = "-",
        trajectory: Any = None,
        restart: PathLike | None = None,
        rng: int | np.random.Generator | None = None,
        comm: Any = None,
        time_limit: float | None = None,
        checkpoint_every: float | None = None,
    ) -> None:
        super().__init__(logfile, trajectory, restart, rng, comm, time_limit, checkpoint_every)
        ranks, tolerance = self._ranks, positive(tolerance, "the tolerance")
        temperatures, metropolis = _dealt(temperature_K, metropolis_temperature_K, walkers)
        atoms, pressure = _with_pressure(atoms, pressure_GPa)
        if ranks.size > 1 and isinstance(atoms, Atoms):
            ranks.require_same({"cluster": atoms.numbers.tolist()})
            # A start that was drawn without a seed differs from rank to rank.
            atoms.positions, atoms.cell = ranks.from_leader(lambda: (atoms.positions, atoms.cell))
        self.atoms, allow = atoms, checked_changes(allow)
        self._landscape, start = prepare(
            atoms, rigid, tolerance, allow=allow, mobile=mobile, pressure=pressure
        )
        geometry, is_ours = self._landscape.geometry, isinstance(atoms.calc, PotentialCalculator)
        if "bonds" in allow and is_ours and atoms.calc.terms.has_valence:
            raise InputError("the bonds of a force field cannot change")
        if allow and "bonds" not in allow and geometry.bonding is None:
            raise InputError(f"there is no flexible molecule whose {min(allow)} could change")
        if rigid_rotor and not geometry.is_free_cluster:
            raise InputError("a structure that is periodic or has fixed atoms is no rigid rotor")
        self._rule = (OURS if self._landscape.costly else COMPILED) if is_ours else DEAR
        usual = _MEET_SOONER if self._landscape.costly else _MEET_EVERY
        every = usual if meet_every is None else whole(meet_every, "meet_every")
        self._settings = Settings(
            temperatures,
            Harmonic(bool(quantum), bool(rigid_rotor)),
            None if moves is None else list(moves),
            None if step_size is None else positive(step_size, "the step size"),
            metropolis and [units.kB * temperature for temperature in metropolis],
            None if patience is None else whole(patience, "patience"),
            tolerance,
            whole(max_minima, "max_minima"),
            every if len(temperatures) > 1 else 1,
            allow,
            _CRYSTAL_STEP * (pressure is not None),
        )
        self._threads = thread_count(threads, ranks.neighbours())

        def quencher(is_first: bool = False) -> Quencher:
            landscape = self._landscape if is_first else self._landscape.twin()
            return Quencher(landscape, start, tolerance, spectra=quantum)

        threads = 1 if self._landscape.costly else self._threads
        place = geometry.structure_of(start)
        self._replicas = Replicas(quencher(True), quencher, place, self._settings, ranks, threads)
        self._walk_log, self._improved, self._logged = WalkLog([], []), False, 0
        self._sampling_calls = 0
        self._resume()
        if ranks.leads and ranks.size > self.walkers:
            message = (
                f"{ranks.size - self.walkers} of {ranks.size} ranks have no walker; "
                f"ask for {ranks.size} walkers or a multiple of that"
            )
            warnings.warn(message, SearchWarning, stacklevel=2)

    @property
    def temperature_K(self) -> float:
        """The temperature at which minima are ranked."""
        return self._settings.temperatures_K[0]

    @property
    def walkers(self) -> int:
        return self._settings.walkers

    @property
    def minima(self) -> list[Minimum]:
        """The distinct minima, lowest free energy first."""
        return self._replicas.seen.ranked()

    @property
    def best(self) -> Minimum | None:
        """The minimum of lowest free energy. It is ``minima[0]``, but needs no sorting."""
        return self._replicas.seen.best

    @property
    def current(self) -> Minimum | None:
        """The minimum that the first walker is in."""
        return self._replicas.walkers[0].current if self._replicas.walkers else None

    @property
    def _tuning(self) -> Tuning:
        return self._replicas.walkers[0].tuning if self._replicas.walkers else Tuning()

    @property
    def step_size(self) -> float:
        return self._settings.step_size_of(self._tuning, self._replicas.quencher.scales.spacing)

    @property
    def metropolis_temperature_K(self) -> float:
        return float(self._settings.metropolis_kT_of(0, self._tuning) / units.kB)

    @property
    def counts(self) -> dict[str, int]:
        """The counts of accepted moves, restarts, gradients, Hessians and replica exchanges.

        "gradients" counts every call for an energy or a gradient. Steps that led to no minimum
        are counted too, by their cause.
        """
        replicas = self._replicas
        totals = {name: sum(walker.counts[name] for walker in replicas.walkers) for name in COUNTS}
        totals["gradients"] += self._sampling_calls
        return totals | (replicas.exchanges if self._settings.neighbours else {})

    @property
    def evidence(self) -> Evidence:
        """How many independent walks have ended, and how many of them met the best minimum."""
        replicas, best = self._replicas, self.best
        lowest = np.inf if best is None else best.free_energy
        return self._rule.evidence(replicas.walkers, lowest, replicas.quencher.window)

    @property
    def budget(self) -> int:
        """The number of steps after which ``converge`` gives up, unless it is told otherwise."""
        patience = self._settings.patience or default_patience(self._landscape.geometry)
        return 2 * patience * max(self._rule.most_walks // self.walkers, 3)

    def thermodynamics(
        self, *, quantum: bool | None = None, rigid_rotor: bool | None = None
    ) -> Thermodynamics:
        """Return the thermodynamics of ``minima``, by default with the options of the search."""
        return Thermodynamics(self.minima, quantum=quantum, rigid_rotor=rigid_rotor)

    @activity("sampling the basins")
    def anharmonic(
        self, count: int = 5, *, temperature_K: float | None = None, samples: int | None = None
    ) -> list[Anharmonic]:
        """Return the free energies of the leading minima, corrected by sampling their basins.

        Args:
            count: How many minima to correct: those of lowest harmonic free energy.
            temperature_K: By default that of the search.
            samples: The size of the sample for each minimum: by default 256, or 64 where calls are
                costly. Each takes some 1,000 calls, and the error falls as one over their root.
        """
        kT = self._sampling_kT(self.temperature_K if temperature_K is None else temperature_K)
        usual = 64 if self._landscape.costly else 256
        samples = whole(usual if samples is None else samples, "samples", least=2 * POPULATIONS)
        order = self.thermodynamics().free_energies(kT / units.kB).argsort(kind="stable")
        minima, quencher, results = self.minima, self._replicas.quencher, []
        for k in order[: whole(count, "the number of minima")].tolist():
            result, calls = sampled(quencher, minima[k], kT, samples, [self.seed, k], self._ranks)
            results.append(result)
            self._sampling_calls += calls
        return sorted(results, key=lambda result: result.free_energy)

    def _sampling_kT(self, temperature_K: float) -> float:
        """Return kT, if the basins of this search can be sampled at that temperature."""
        geometry = self._landscape.geometry
        if geometry.bodies.molecules or geometry.pressure is not None:
            what = "rigid molecules" if geometry.bodies.molecules else "a variable cell"
            raise InputError(f"an anharmonic correction is not available with {what}")
        return float(
            units.kB * positive(temperature_K, "the temperature of an anharmonic correction")
        )

    def write_minima(self, path: PathLike) -> None:
        """Store ``minima`` as extended XYZ. An older file is replaced whole or not at all."""
        write_minima(path, self.thermodynamics(), self.temperature_K)

    def _repr_html_(self) -> str:
        rows = minima_rows(self.thermodynamics(), self.temperature_K, "eV") if self.best else []
        name = self.atoms.get_chemical_formula()
        return html_table(rows, f"{name} at {self.temperature_K:g} K, after {self.nsteps} steps")

    def irun(self, steps: int | None = 1000) -> Generator[bool, None, None]:
        """Take ``steps`` more steps, and yield after each, or with several walkers after a batch.

        The very first step quenches the start.
        """
        yield from super().irun(steps)

    def run(self, steps: int | None = 1000) -> bool:
        """Take ``steps`` more steps, and return ``converged()``."""
        super().run(steps)
        self._warn_of_soft_modes()
        return self.converged()

    def _warn_of_soft_modes(self) -> None:
        if self.best and self._ranks.leads and is_floppy(self.best, self.temperature_K):
            message = next(nearly_free_modes(self.thermodynamics(), self.temperature_K))
            warnings.warn(message, SearchWarning, stacklevel=3)

    def converge(self, budget: int | None = None) -> bool:
        """Search until enough independent walks have met the best minimum, and say if they have.

        The search gives up at step ``budget``, which by default is the attribute of that name.
        """
        last = self.budget if budget is None else whole(budget, "the budget")
        for _ in self._until_converged(last):
            pass
        self._warn_of_soft_modes()
        return self.converged()

    def _until_converged(self, last: int) -> Iterator[None]:
        # Only where the walkers synchronise does a batch of steps end in every run.
        def is_done() -> bool:
            return self.nsteps % self._settings.meet_every == 0 and self.converged()

        with closing(self.irun(0 if is_done() else max(last - self.nsteps, 0))) as steps:
            for _ in steps:
                yield
                if is_done():
                    break

    def converged(self) -> bool:
        """Tell whether enough independent walks have met the best minimum; see ``evidence``."""
        return self.evidence.is_enough

    def attach(self, function: Any, interval: int = 1, *args: Any, **kwargs: Any) -> None:
        """Call ``function(*args, **kwargs)`` every ``interval`` steps, as ASE's optimizers do.

        An ASE Trajectory of the atoms gets the present minimum with its energy.
        """
        writer = getattr(function, "__self__", function)
        is_trajectory = type(writer).__name__ == "TrajectoryWriter" and not args
        if is_trajectory and (
            writer.atoms is None or getattr(writer.atoms, "atoms", writer.atoms) is self.atoms
        ):

            def function(**more: Any) -> None:
                assert self.current is not None
                writer.write(**{"atoms": self.current.atoms} | more)

        super().attach(function, interval, *args, **kwargs)

    def close(self) -> None:
        self._show(self.best)
        super().close()

    def _finished(self) -> bool:
        return False

    def _show(self, minimum: Minimum | None) -> None:
        if minimum is not None:
            self.atoms.positions = minimum.positions + self._replicas.quencher.template.positions
            if minimum._cell is not None:
                self.atoms.cell = minimum._cell

    def _running(self) -> AbstractContextManager[Any]:
        if not self._landscape.costly:
            return library_threads()
        is_shared = self._ranks.size > 1
        return library_threads(self._threads, everywhere=True) if is_shared else nullcontext()

    def _attempt(self, most: float) -> StepBatch:
        return self._replicas.attempt(self.nsteps, most, self._save_interval, self.seed)

    def _take(self, batch: StepBatch) -> int:
        best, replicas = self.best, self._replicas
        # Only the first error of its kind, among all walkers, is worth a warning.
        firsts = {error[1]: error for error in sorted(batch.walk_log.errors, reverse=True)}
        news = [error for cause, error in firsts.items() if not self.counts[cause]]
        replicas.take(batch, self.nsteps + batch.steps, self.seed)
        self._walk_log = WalkLog(batch.walk_log.path, news)
        assert self.best is not None
        self._improved = best is None or self.best.free_energy < best.free_energy - 1e-9
        return batch.steps

    def _report(self) -> None:
        best = self.best
        assert best is not None
        for minimum in self._walk_log.path:
            self._record(lambda: minimum.atoms)  # noqa: B023
        self._show(self.current)
        if self._improved:
            self._save()  # what the log has shown must survive a kill
        if self.nsteps == 1:
            self._introduce()
            self._log(f"{'':5} {'Step':>7} {'Time':>8} {'Free energy':>15} {'Energy':>15}  Group")
        if self._improved or self.nsteps // _LOG_EVERY > self._logged // _LOG_EVERY:
            self._log(
                f"FEBH: {self.nsteps:7d} {time.strftime('%H:%M:%S')} {best.free_energy:15.6f} "
                f"{best.energy:15.6f}  {best.group}"
            )
        self._logged = self.nsteps
        for step, cause, text in self._walk_log.errors:
            if cause in ("collapsed", "failed") and self._ranks.leads:
                message = f"step {step}: {text}. Such steps are dropped and counted"
                warnings.warn(message, SearchWarning, stacklevel=5)

    def _description(self) -> Iterator[str]:
        return what_is_searched(self._landscape.geometry, self.atoms, self._settings.allow)

    def _introduce(self) -> None:
        for line in self._description():
            self._log(line)

    def _identity(self) -> dict[str, Any]:
        bodies, numbers = self._landscape.bodies, self._replicas.quencher.template.numbers
        return {
            "cluster": [numbers.tolist(), bodies.mass_n.tolist(), bodies.body_n.tolist()],
            "support or pressure": self._landscape.geometry.identity(),
            "potential": self._landscape.identity(),
            **self._settings.identity(),
        }

    def _state(self) -> dict[str, Any]:
        return self._replicas.state()

    def _restore(self, state: dict[str, Any], version: int) -> None:
        if version == 1:
            state = from_version_1(state, self._rng.bit_generator.state)
        self._replicas.restore(state)
        self._logged, landscape, current = self.nsteps, self._landscape, self.current
        assert current is not None
        bonding, x_n3 = landscape.geometry.bonding, current._structure
        # Versions 1 and 2 kept no stereochemistry.
        if version > 2 and bonding and bonding.change(x_n3, landscape.geometry.cell_of(x_n3)):
            raise OtherRunError(self.restart, ["isomer"])

        def gap() -> float:
            with suppress(CalculatorError):
                return abs(landscape.energy(current._structure) - current.enthalpy)
            return 0.0

        # The name and settings of an external calculator do not identify it, so compare an energy.
        if (
            landscape.costly
            and self._ranks.from_leader(gap) > 1e-5 + 10 * self._replicas.quencher.window
        ):
            raise OtherRunError(self.restart, ["potential"])


def _with_pressure(atoms: Any, pressure_GPa: float | None) -> tuple[Any, float | None]:
    """Return the atoms and the pressure in eV/Å³, which one of ASE's cell filters may hold."""
    if not hasattr(atoms, "scalar_pressure"):
        if isinstance(getattr(atoms, "atoms", None), Atoms):
            raise InputError(
                f"the search cannot honour {type(atoms).__name__}; use FrechetCellFilter"
            )
        return atoms, None if pressure_GPa is None else finite(
            pressure_GPa, "the pressure"
        ) * units.GPa
    if pressure_GPa is not None:
        raise InputError("give the pressure in the cell filter or as pressure_GPa, not in both")
    if atoms.hydrostatic_strain or atoms.constant_volume or not np.all(atoms.mask):
        raise InputError("the search cannot honour a cell filter that holds part of the cell")
    return atoms.atoms, float(atoms.scalar_pressure)


def _dealt(physical: Any, metropolis: Any, walkers: int | None) -> tuple[list[float], Any]:
    """Return a physical and a Metropolis temperature for each walker, cycling through the lists."""
    lists = [
        [checked_temperature(one) for one in (given if np.ndim(given) else [given])]
        for given in (physical, *([] if metropolis is None else [metropolis]))
    ]
    lengths = {len(temperatures) for temperatures in lists}
    if 0 in lengths or len(lengths - {1}) > 1:
        raise InputError("give one temperature of each kind, or equally many of both")
    count = whole(
        max(lengths) if walkers is None else walkers, "the number of walkers", most=limits.WALKERS
    )
    if count < max(lengths):
        raise InputError(f"{max(lengths)} temperatures need at least as many walkers, not {count}")
    dealt = [[temperatures[k % len(temperatures)] for k in range(count)] for temperatures in lists]
    return dealt[0], None if metropolis is None else dealt[1]
