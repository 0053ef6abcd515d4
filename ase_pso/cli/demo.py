"""The command ``ase-pso demo``, which runs a worked example."""

import warnings
from argparse import Namespace
from pathlib import Path

from ase_pso import models
from ase_pso.cli.fit import fit_and_report, search
from ase_pso.cli.folders import output_folder
from ase_pso.cli.hop import search_and_report
from ase_pso.errors import FitWarning
from ase_pso.fitting.objective import Objective
from ase_pso.fitting.optimizers.particle_swarm import ParticleSwarm
from ase_pso.hopping.building import random_cluster
from ase_pso.hopping.search import FreeEnergyBasinHopping
from ase_pso.io.jobs.job import Job
from ase_pso.io.jobs.setting_up import Setup
from ase_pso.io.readers.reading import read_references
from ase_pso.references.comparison import evaluate
from ase_pso.units import KCAL_PER_MOL

DATA = Path(__file__).parent.parent / "data"


def run(options: Namespace) -> None:
    paths = [DATA / f"iodide_water_{name}.xyz" for name in ("scans", "random", "test")]
    scans, random, tests = map(read_references, paths)
    seed = 1 if options.seed is None else options.seed
    data = [{"files": list(map(str, paths[:2]))}, {"files": str(paths[2]), "test": True}]
    job = Job({"model": "ion-water-coulomb", "data": data, "optimizer": {"seed": seed}})
    folder = output_folder(options.out)
    print(
        "I⁻(H₂O) interaction energies from DFT (B97-1/def2-TZVPD), fitted with no starting guess.\n"
        f"The test set is {len(tests)} random orientations that no fit sees.\n"
    )

    print(f"1. Fit eight scans ({len(scans)} frames) and {len(random)} random orientations.")
    potential = fit_and_report(Setup(job, options.threads), options.out).potential
    objective = Objective(models.ion_water("I"), scans + random, threads=options.threads)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # this fit is only a yardstick
        search(papers := ParticleSwarm(objective, rng=seed, logfile=None))
    ours, theirs = (
        evaluate(one, tests)["total_energy_rmse"] / KCAL_PER_MOL
        for one in (potential, papers.potential)
    )
    print(
        f"\nTest RMSE: {ours:.2f} kcal/mol, and {theirs:.2f} with the form of Bhandari et al. "
        "(2018), which has no charge–dipole tail.\n"
    )

    print("2. Search I⁻(H₂O)₄ with this fit, and TIP4P between the rigid waters.")
    atoms = random_cluster("I(H2O)4", (potential + models.tip4p()).calculator(), seed)
    hopping = FreeEnergyBasinHopping(atoms, 100, rng=seed, logfile=None)
    search_and_report(hopping, 1000, folder, "I(H2O)4")
    print(
        f"\nTo look at the minima:\n  ase gui {folder / 'minima.xyz'}\nTo use the fit in ASE:\n"
        f"  atoms.calc = ase_pso.read_potential({str(folder / 'potential.json')!r}).calculator()"
    )
