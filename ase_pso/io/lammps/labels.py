"""The labels in a potential file, such as Si or Si(B), and the parameters that it gives."""

import re
from collections.abc import Callable, Collection, Iterable
from itertools import product

from ase.data import atomic_numbers

from ase_pso.errors import InputError
from ase_pso.potential.parameters import Parameter

Species = Collection[str] | None


def _element(label: str) -> str:
    letters = re.match("[A-Za-z]*", label)
    return letters[0].capitalize() if letters else ""


def chosen_labels(
    offered: Iterable[str],
    species: Species,
    go_together: Callable[[tuple[str, ...]], bool] = lambda _: True,
) -> dict[str, str]:
    """Return the file's label for each wanted element, in alphabetical order.

    ``species`` may name elements or labels. Where a file has several labels for an element, we
    take the one that has entries with the other elements, if only one has.
    """
    labels = sorted(set(offered))
    if not labels:
        raise InputError("the file holds no entries")
    candidates: dict[str, list[str]] = {}
    for wanted in sorted(species or map(_element, labels)):
        exact = [label for label in labels if label.lower() == wanted.lower()]
        matches = exact or [label for label in labels if _element(label) == wanted]
        if not matches:
            raise InputError(f"has no entry for {wanted}, only for {', '.join(labels)}")
        if not atomic_numbers.get(_element(wanted)):
            raise InputError(f"the label {matches[0][:20]!r} does not name an element")
        if candidates.setdefault(_element(wanted), matches) != matches:
            raise InputError(f"{_element(wanted)} can have only one label")
    choices = list(product(*candidates.values()))
    complete = choices if len(choices) == 1 else list(filter(go_together, choices))
    if len(complete) != 1:
        raise InputError(
            f"choose among the labels {', '.join(labels)}, as in "
            f"FILE@{','.join((complete or choices)[0][: None if complete else 1])}"
        )
    return dict(zip(candidates, complete[0], strict=True))


def near(name: str, value: float, fixed: bool = False) -> Parameter:
    """Return a parameter that a fit may move, though not through zero."""
    if fixed or value == 0:
        return Parameter(name, value, fixed=True)
    low, high = sorted((0.8 * value, 1.25 * value))
    return Parameter(name, value, range=(low, high), bounds=(0, None) if value > 0 else (None, 0))
