"""Several walkers: their store, their temperatures and their exchanges."""

import shutil
from collections import Counter

import numpy as np
import pytest
from ase import units
from systems import SAMPLES, reduced_lj, searched, summary

from ase_pso import FreeEnergyBasinHopping, InputError

# The four minima of LJ7, as in test_known_minima.py.
ENERGIES = [-16.50538417, -15.93504306, -15.59321094, -15.53306005]


def test_the_store_holds_each_minimum_once():
    search = searched(reduced_lj(7), 0, 30, walkers=8, meet_every=20)  # it ends between meetings
    assert [m.energy for m in search.minima] == pytest.approx(ENERGIES)
    assert search.best is search.minima[0] and "exchanges" not in search.counts
    search.run(10)
    known = search.counts["hessians"]
    search.run(200)
    lost = search.counts["saddle"]
    assert search.counts["hessians"] - known <= lost + 4  # none is examined again by another walker


def test_a_search_in_pieces_is_the_same():
    options = {"walkers": 3, "meet_every": 20, "max_minima": 5}
    whole, pieces = (searched(reduced_lj(18), [500, 2000], n, **options) for n in (250, 7))
    seen = []
    pieces.attach(lambda: seen.append(pieces.nsteps), 50)
    for steps in (1, 31, 200, 11):
        pieces.run(steps)
        assert pieces.best is pieces.minima[0]
    assert summary(pieces) == summary(whole) and [n // 50 for n in seen] == [1, 2, 3, 4, 5]


def test_exchanges_keep_the_balance_between_temperatures():
    """Without hops, two walkers share two minima as the product of their Boltzmann factors says."""
    physical, metropolis = np.array([[0.1, 0.35], [0.3, 0.6]]) / units.kB
    search = searched(reduced_lj(7), physical, 60, metropolis_temperature_K=metropolis)
    team, (a, b) = search._replicas, search.minima[:2]
    team.walkers[0].current, team.walkers[1].current = a, b
    rng, seen = np.random.default_rng(0), Counter()
    for meeting in range(20_000):
        team._exchange(meeting, rng, search._walk_log)
        seen[team.walkers[0].current] += 1
    free = np.array([search.thermodynamics().free_energies(own)[:2] for own in physical])
    swap = (free[:, ::-1].diagonal() - free.diagonal()) / (units.kB * metropolis)
    assert seen[b] / seen[a] == pytest.approx(np.exp(-swap.sum()), rel=0.08)


def test_a_small_store_serves_every_temperature():
    """LJ7 is D5h when cold and C2 when hot, with two other minima between them in energy."""
    search = searched(
        reduced_lj(7), [0.05 / units.kB, 0.5 / units.kB], 200, max_minima=2, meet_every=10
    )
    assert [m.point_group for m in search.minima] == ["D5h", "C2"] and search.counts["exchanges"]


def test_version_2_still_opens(tmp_path):
    shutil.copy(SAMPLES / "hopping-restart-v2.json", tmp_path / "r.json")
    search = searched(reduced_lj(7), [100, 3000], 5, meet_every=20, restart=tmp_path / "r.json")
    assert search.nsteps == 20 and [m.energy for m in search.minima] == pytest.approx(ENERGIES)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"temperature_K": [1, 2, 3], "walkers": 2}, "at least as many walkers"),
        ({"temperature_K": [1, 2, 3], "metropolis_temperature_K": [1, 2]}, "equally many"),
        ({"temperature_K": []}, "one temperature"),
        ({"temperature_K": 1, "walkers": 0}, "walkers"),
        ({"temperature_K": 1, "time_limit": -1}, "time_limit"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        FreeEnergyBasinHopping(reduced_lj(4), **options)
