"""The command ``ase-pso inspect``, which summarises reference data and checks it for mistakes."""

from argparse import Namespace
from collections import Counter

from ase_pso.cli.common import read_options
from ase_pso.cli.console import notify
from ase_pso.io.readers.reading import read_references
from ase_pso.io.text import counted
from ase_pso.references import survey
from ase_pso.references.consistency import checks, complaints
from ase_pso.references.frames import as_references
from ase_pso.report.tables import aligned

_SHOWN = 10


def run(options: Namespace) -> None:
    references = as_references(read_references(options.data, **read_options(options)))
    print(survey.summary(references))
    sets = Counter(reference.atoms.info.get("config_type") for reference in references)
    if set(sets) != {None}:
        rows = [(str(name or "(none)"), str(count)) for name, count in sets.items()]
        print(f"\n{aligned([('Set', 'Frames'), *rows], right=[1])}")
    shortest = [
        (pair, f"{r:.3f}", place)
        for pair, (r, place) in survey.shortest_distances(references).items()
    ]
    print(f"\n{aligned([('Pair', 'Shortest (Å)', 'In'), *shortest], right=[1])}\n")
    for title, finder in (("Duplicates", survey.duplicates), ("Outliers", survey.outliers)):
        findings = list(finder(references))
        listed = [*findings[:_SHOWN], "..."] if len(findings) > _SHOWN else findings
        print(f"{title}: {len(findings) or 'none'}", *listed, sep="\n  ")
    check_by_target = {check.target: check for check in checks(references)}
    for target in ("forces", "stress"):
        if check := check_by_target.get(target):
            pairs = f"{counted(check.pairs, 'pair')} of close frames"
            print(f"Work of the {target} / change in energy: {check.ratio:.3f}, in {pairs}")
        elif any(target in reference.results for reference in references):
            print(f"The {target} cannot be checked: no two successive frames are close enough.")
    for complaint in complaints(references):
        notify(f"warning: {complaint}")
