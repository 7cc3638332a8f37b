"""Batches that are like each other and unlike the anchor, as another laboratory's are.

Populations are hardest to match between unlike shapes. So such a group is pooled and matched once,
with more cells than any member has, and with shares that are nearer the usual ones.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from otmap import Cells
from otmap_plugins.correctors.pairwise.fitter import ROUGH_ROWS, Fitter, Maps, moved, unshared

#: A batch that none of this many others is like leads no group. So many of those end the search.
_PROBES, _FAILED_LEADERS = 2, 2
#: Maps of a pool whose median is taken. Between unlike shapes, each sets a few gaps elsewhere.
_POOL_MAPS = 4
#: The two ways to the anchor must agree to this share of its spread, for this share of the cells.
_NEAR, _MOST_CELLS, _COMPARED_ROWS = 0.25, 0.8, 1000


def set_apart(fitter: Fitter, maps: Maps) -> Maps:
    """The maps that a group may improve. Labels need none, and unlike shapes gain nothing."""
    return {
        name: maps[name]
        for name in sorted(maps)
        if maps[name].provenance.similarity == "similar"
        and not (fitter.is_small(name) or (fitter.experiment.cells(name).labels != "").any())
    }


def through_groups(
    fitter: Fitter, apart: Maps, anchor: Cells, maps: Maps
) -> tuple[Maps, dict[str, list[str]]]:
    """Final maps for those of `apart` that form groups, and the groups. `maps` are the others'."""
    found: Maps = {}
    groups: dict[str, list[str]] = {}
    for leader, to_leader in _groups(fitter, apart):
        pool, title = (
            _pooled(fitter, fitter.experiment.cells(leader), to_leader),
            f"{leader} and its like",
        )
        goal = _pooled(fitter, anchor, _alike(maps))
        tried = fitter.fit_cells("pooling", title, pool, goal, _POOL_MAPS).values()
        # A member's diagnosis cannot see the pool's maps, so they must pass their own.
        pool_maps = [each for each in tried if each.diagnosis and each.diagnosis.passed]
        if len(pool_maps) < _POOL_MAPS / 2:
            continue
        pool = pool[np.mean([unshared(each, pool) for each in pool_maps], axis=0) <= 0.5]
        places = pool.at(np.median([moved(each, pool).points for each in pool_maps], axis=0))
        members = sorted([leader, *to_leader])
        found |= fitter.final(members, places, pool)
        groups |= dict.fromkeys(members, members)
    return found, groups


def _groups(fitter: Fitter, apart: Maps) -> Iterator[tuple[str, Maps]]:
    """Each group's most central batch, and the maps of the others to it."""
    names, failed = list(apart), 0
    while len(names) > 1 and failed < _FAILED_LEADERS:
        leader, *others = (name for some in fitter.rounds(names, None) for name in some)
        maps = _members(fitter, leader, others[:_PROBES], apart)
        if maps:
            maps |= _members(fitter, leader, others[_PROBES:], apart)
            yield leader, maps
        failed += not maps
        names = [name for name in others if name not in maps]


def _members(fitter: Fitter, leader: str, names: Sequence[str], apart: Maps) -> Maps:
    """Other populations may have the same shapes. Their own maps take those somewhere else."""
    maps = fitter.fit(
        "grouping", names, fitter.experiment.cells(leader), ROUGH_ROWS, validate=False
    )

    def agrees(name: str) -> bool:
        cells = fitter.experiment.cells(name)[:_COMPARED_ROWS]
        ways = moved(apart[name], cells), moved(apart[leader], moved(maps[name], cells))
        direct, by_leader = fitter.comparable([way.points for way in ways])
        near = np.square(direct - by_leader).sum(1) <= _NEAR**2 * direct.var(0).sum()
        return bool(near.mean() >= _MOST_CELLS)

    return {name: maps[name] for name in filter(agrees, _alike(maps))}


def _alike(maps: Maps) -> Maps:
    return {
        name: maps[name] for name in sorted(maps) if maps[name].provenance.similarity == "alike"
    }


def _pooled(fitter: Fitter, first: Cells, maps: Maps) -> Cells:
    """With the cells of other batches, which `maps` take there."""
    rows = fitter.rows // (1 + len(maps))
    others = (
        moved(transport, fitter.experiment.cells(name)[:rows]) for name, transport in maps.items()
    )
    return Cells.joined([first[:rows], *others])
