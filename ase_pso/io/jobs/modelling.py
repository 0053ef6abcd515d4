"""The construction of the model that a job file describes."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import partial, reduce
from itertools import combinations_with_replacement
from operator import add
from typing import Any

from ase import Atoms

from ase_pso.errors import InputError, unknown
from ase_pso.io.jobs.compositions import composition, with_neutral_compositions
from ase_pso.io.jobs.job import Job
from ase_pso.models import mixed, with_zbl
from ase_pso.models.catalogue import MODELS, builder
from ase_pso.models.force_fields.building import NAME as FORCE_FIELD
from ase_pso.models.loading import load_potential
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.model import Model
from ase_pso.potential.parameters import Parameter, Parameters
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms import Cutoff
from ase_pso.potential.terms.collection import Terms, term_from_dict
from ase_pso.potential.terms.cutoff import as_cutoff


def model_names(text: str) -> list[str]:
    """Return the models of a sum such as "born-mayer-huggins + fixed-charges"."""
    names = [name.strip().lower() for name in text.split("+")]
    for name in names:
        builder(name)
    return names


def start_of(job: Job, frames: Sequence[Atoms]) -> Potential | None:
    if "start" not in job.content:
        return None
    with job.at("start"):
        species = {symbol for atoms in frames for symbol in atoms.symbols.species()}
        return load_potential(job.get("start"), species)


def build_model(job: Job, frames: Sequence[Atoms]) -> Model:
    with job.at("cutoff"):
        given = job.get("cutoff")
        if isinstance(given, str) and given != "none":
            raise InputError(f'the cutoff must be a number or "none", not {given!r}')
        cutoff = as_cutoff(given)
        for atoms in frames if given == "none" else ():
            if atoms.pbc.any():
                place = getattr(atoms.calc, "place", "the start")
                raise InputError(f"{place}: is periodic, so it needs a cutoff")
    start, model = start_of(job, frames), None
    with job.at("topology"):
        if "topology" in job.content and job.get("model", "").strip().lower() != FORCE_FIELD:
            raise InputError(f"a topology is for the model {FORCE_FIELD}")
    if "model" in job.content:
        model = _catalogued(job, job.get("model"), frames, cutoff)
    elif job.get("options"):
        with job.at("options"):
            raise InputError("options need a model that they belong to")
    elif job.get("terms"):
        pass  # a start then gives their values, not more terms
    elif start and start.name in MODELS and not any(p.free for p in start.parameters.values()):
        model = _catalogued(job, start.name, frames, cutoff)  # a published set has all fixed
    elif start is not None:
        model = Model.from_potential(start)
    if job.get("terms"):
        model = _with_own_terms(job, model, frames).with_cutoff(cutoff, keep=True)
    if model is None:
        with job.at():
            raise InputError("a fit needs a model, terms of its own, or a potential to start from")
    if start is not None:
        with job.at("start"):
            model = model.starting_from(start)
        if given is not None and not job.get("terms"):  # it may be a parameter that the start set
            model = model.with_cutoff(cutoff)
    for key in ("mixing", "zbl") if model.terms.templates else ():
        with job.at(key):
            if job.get(key):
                raise InputError(
                    f"a force field has its own mixing rule and core, and takes no {key}"
                )
    with job.at("parameters"):
        model = model.with_parameters(**job.get("parameters", {}))
        if "model" in job.content and "ewald" in model_names(job.get("model")):
            model = with_neutral_compositions(model, frames, job)
    with job.at("mixing"):
        if "mixing" in job.content:  # what the user says of a parameter overrides the rule
            model = mixed(model, job.get("mixing")).with_parameters(**job.get("parameters", {}))
    with job.at("zbl"):
        radii = job.get("zbl", False)
        if isinstance(radii, list) and len(radii) != 2:
            raise InputError("give true, or an inner and an outer radius")
        model = with_zbl(model, *(() if radii is True else radii)) if radii else model
    with job.at("constraints"):
        model = model.with_constraints(*job.get("constraints", []))
    with job.at("penalties"):
        model = model.with_penalties(*job.get("penalties", []))
    return model.with_offsets(job.get("offsets", model.offsets))


def _catalogued(job: Job, text: str, frames: Sequence[Atoms], cutoff: Cutoff | None) -> Model:
    with job.at("model"):
        names = model_names(text)
    known = {
        name: [
            p.name
            for p in inspect.signature(builder(name)).parameters.values()
            if p.kind == p.KEYWORD_ONLY
        ]
        for name in names
    }
    options = job.get("options", {})
    with job.at("options"):
        allowed = sorted({key for keys in known.values() for key in keys} - {"cutoff", "topology"})
        for key in options.keys() - allowed:
            raise unknown(f"option of {text}:", key, allowed)
    options = options | ({"cutoff": cutoff} if "cutoff" in job.content else {})
    if FORCE_FIELD in names:
        return _force_field(job, names, frames, options)
    with job.at("species" if "species" in job.content else "model"):
        species = job.get("species") or composition(
            frames,
            charged=bool({"ewald", "fixed-charges", "vashishta"} & set(names)),
            warn="ewald" not in names,  # for which the objective says what becomes of the others
        )
        components = [
            builder(n)(species, **{k: v for k, v in options.items() if k in known[n]})
            for n in names
        ]
    return reduce(add, components)


def _force_field(
    job: Job, names: Sequence[str], frames: Sequence[Atoms], options: Mapping[str, Any]
) -> Model:
    with job.at("model"):
        if len(names) > 1:
            raise InputError(f"{FORCE_FIELD} cannot be added to another model; add [[terms]] to it")
    with job.at("species"):
        if "species" in job.content:
            raise InputError(f"{FORCE_FIELD} takes no species; name its molecules as the topology")
    with job.at("cutoff"):
        if job.get("cutoff") == "none":
            raise InputError(f"{FORCE_FIELD} needs its cutoff for cells; a cluster has none anyway")
    # The charges that the job sets decide which others are tied to keep the net charges.
    charges = {name: given for name, given in job.get("parameters", {}).items() if name[:2] == "q_"}
    build = partial(builder(FORCE_FIELD), frames, topology=job.get("topology"), **options)
    with job.at("options") if job.get("options") else nullcontext():
        model = build()
    if charges := {name: given for name, given in charges.items() if name in model.parameters}:
        with job.at("parameters"), warnings.catch_warnings(action="ignore"):  # as were given above
            model = build(**charges)
    return model


def _with_own_terms(job: Job, model: Model | None, frames: Sequence[Atoms]) -> Model:
    known = model.parameters if model else Parameters([])
    with job.at("parameters"):
        new = [Parameter(name) for name in job.get("parameters", {}) if name not in known]
    parameters, terms = known.extended(new), list(model.terms if model else ())
    for index, entry in enumerate(job.get("terms")):
        with job.at("terms", index):
            terms.append(term_from_dict(entry))
        for key in ("formula", "densities", "zetas", "sites", "cutoff"):
            with job.at("terms", index, key):
                for function in terms[-1].functions():
                    is_main = function.is_energy
                    if key == "cutoff" or (key in entry and is_main == (key == "formula")):
                        function.check_names(parameters, with_cutoff=key == "cutoff")
    with job.at("terms"):
        whole = Model(
            terms, parameters.values(), name=f"{model.name} + custom" if model else "custom"
        )
        _require_pairs(whole.terms, frames)
    ties = [
        s if isinstance(s, str) else s.get("tie", 0) if isinstance(s, dict) else 0
        for s in job.get("parameters", {}).values()
    ]
    with job.at("parameters"):
        used = [
            *(f.formula for f in whole.terms.functions),
            *(f.radius for f in whole.terms.functions if f.radius),
            *map(Formula, ties),
        ]
        names = {name for formula in used for name in formula.names}
        for parameter in new:
            if parameter.name not in names:
                raise unknown("parameter", parameter.name, sorted(names & parameters.keys()))
    return whole._with(parameters=parameters, offsets=model.offsets if model else True)


def _require_pairs(terms: Terms, frames: Sequence[Atoms]) -> None:
    """Refuse elements that meet in the data, but in no term. Molecules may well leave some out."""
    bound = {symbol for molecule in terms.molecules for symbol in molecule.elements}
    bound |= {term.element for term in terms.sums.atom_types}
    for atoms in frames if not terms.has_valence else ():
        counts = atoms.symbols.formula.count()
        for pair in combinations_with_replacement(sorted(counts.keys() - bound), 2):
            if pair not in terms.reach and counts[pair[0]] > (pair[0] == pair[1]):
                raise InputError(
                    f"the data have {'–'.join(pair)} pairs, but no term has; "
                    'if they should not interact, add a pair with formula = "0"'
                )
