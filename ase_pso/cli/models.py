"""The command ``ase-pso models``, which lists and describes the built-in models."""

from argparse import Namespace

from ase_pso.errors import unknown
from ase_pso.models.catalogue import MODELS
from ase_pso.models.literature import SETS, published
from ase_pso.report.tables import aligned, cutoff_text, model_table, parameter_table


def run(options: Namespace) -> None:
    name = options.name
    if name is None:
        print("Models, for `ase-pso fit DATA --model NAME`:\n")
        print(aligned([(f"  {n}", entry.summary) for n, entry in MODELS.items()]))
        print("\nPublished potentials, which can stand in for a potential file:\n")
        print(aligned([(f"  {n}", source) for n, (source, _) in SETS.items()]))
        print("\n`ase-pso models NAME` shows the formulas and parameters of one.")
    elif name in MODELS:
        entry = MODELS[name]
        print(f"{name}: {entry.summary}\n\nFor {entry.example}, as an example:\n")
        print(model_table(entry.build(entry.example)))
        length = "mean atomic spacing" if name == "many-body" else "nearest-neighbour distance"
        print(f"\nIn a range, r0 and e0 are the data's {length} and energy scale.")
    elif name in SETS:
        potential = published(name)
        print(f"{SETS[name][0]}\nModel {potential.name}, {cutoff_text(potential.terms)}\n")
        print(parameter_table(potential, dict.fromkeys(potential.values, "")))
    else:
        raise unknown("model", name, [*MODELS, *SETS])
