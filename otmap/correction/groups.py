"""Batches that are like each other and unlike the anchor, as another laboratory's are.

Populations are hardest to match between unlike shapes. So such a group is pooled and matched once,
with more cells than any member has, and with shares that are nearer the usual ones.
"""

from collections.abc import Iterator, Sequence

from otmap.correction.batches import Cells
from otmap.correction.fitter import ROUGH_ROWS, Fitter, Maps, moved, unshared

#: A batch that none of this many others is like leads no group. So many of those end the search.
_PROBES, _LONERS = 2, 2


def set_apart(fitter: Fitter, maps: Maps) -> list[str]:
    """The batches that a group may help. Labels need none, and wholly other shapes gain nothing."""
    batches = fitter.batches
    return [
        name
        for name in sorted(maps)
        if maps[name].info.get("shapes") == "similar"
        and not (batches.is_small(name) or (batches[name].labels != "").any())
    ]


def through_groups(fitter: Fitter, names: Sequence[str], anchor: Cells, maps: Maps) -> Maps:
    """Final maps for those of `names` that form groups. `maps` are other final ones."""
    found: Maps = {}
    for leader, to_leader in _groups(fitter, names):
        pool, title = _pooled(fitter, fitter.batches[leader], to_leader), f"{leader} and its like"
        bridge = fitter.fit_cells("pooling", title, pool, _pooled(fitter, anchor, _alike(maps)))
        # A member's diagnosis cannot see the bridge, so that must pass its own.
        if bridge.diagnosis is None or not bridge.diagnosis.passed:
            continue
        members, pool = sorted([leader, *to_leader]), pool[~unshared(bridge, pool)]
        for name, transport in fitter.final(members, moved(bridge, pool), pool).items():
            transport.info["group"] = members
            found[name] = transport
    return found


def _groups(fitter: Fitter, names: Sequence[str]) -> Iterator[tuple[str, Maps]]:
    """Each group's most central batch, and the maps of the others to it."""
    loners = 0
    while len(names) > 1 and loners < _LONERS:
        leader, *others = (name for some in fitter.rounds(names, None) for name in some)
        maps = _alike(_toward(fitter, leader, others[:_PROBES]))
        if maps:
            maps |= _alike(_toward(fitter, leader, others[_PROBES:]))
            yield leader, maps
        loners += not maps
        names = [name for name in others if name not in maps]


def _toward(fitter: Fitter, leader: str, names: Sequence[str]) -> Maps:
    return fitter.fit("grouping", names, fitter.batches[leader], ROUGH_ROWS, diagnose=False)


def _alike(maps: Maps) -> Maps:
    return {name: maps[name] for name in sorted(maps) if maps[name].info["shapes"] == "alike"}


def _pooled(fitter: Fitter, first: Cells, maps: Maps) -> Cells:
    """With the cells of other batches, which `maps` take there."""
    rows = fitter.rows // (1 + len(maps))
    others = (moved(transport, fitter.batches[name][:rows]) for name, transport in maps.items())
    return Cells.joined([first[:rows], *others])
