"""``write_report``, which writes the HTML report of any result."""

from ase_pso.errors import InputError
from ase_pso.fitting.optimizers.optimizer import Optimizer
from ase_pso.hopping.search import FreeEnergyBasinHopping
from ase_pso.io.files import PathLike, write_once
from ase_pso.properties.results import Validation
from ase_pso.references.comparison import Comparison
from ase_pso.report.fit_page import FitReport
from ase_pso.report.search_page import SearchReport
from ase_pso.report.validation_page import validation_page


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
