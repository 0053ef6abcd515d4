"""The particle swarm as an ASE-style optimizer."""

from typing import ClassVar

from ase_pso.fitting.optimizers.bhandari import Bhandari
from ase_pso.fitting.optimizers.gonzalez_davis import GonzalezDavis
from ase_pso.fitting.optimizers.optimizer import Optimizer
from ase_pso.fitting.optimizers.projection import Projection


class ParticleSwarm(Optimizer):
    """Minimises an Objective, as an ASE optimizer minimises an energy.

    Args:
        algorithm: "projection" solves for linear parameters, polishes, and stops when independent
            starts agree. "bhandari" and "gonzalez-davis" are the plain swarms of those papers.
        particles: In one swarm.
        iterations: Of one swarm.
        starts: Make exactly this many; raise it for a more thorough search.
        repulsive: Give up to a tenth in the loss for a fit that stays repulsive below the shortest
            distances of its data.
        logfile: A path, an open file, "-" for standard output, or None.
        trajectory: A path or an ASE Trajectory. Each step adds a frame without atoms, whose energy
            is the best loss and whose ``info["parameters"]`` are the best values.
        restart: A JSON file that keeps the state. If it exists, the search goes on from there.
        rng: A seed or a NumPy generator. Without one, a seed is drawn and recorded.
        comm: The MPI communicator of the ranks that share the work, or False for none. By default
            that of the objective. The result does not depend on their number.
        time_limit: In seconds from now. A run then stops, with ``timed_out`` set and its restart
            file written, as it is on SIGTERM.
        checkpoint_every: The seconds between restart files. By default 2, or more if they are slow.
    """

    algorithms: ClassVar = {
        "projection": Projection,
        "bhandari": Bhandari,
        "gonzalez-davis": GonzalezDavis,
    }
