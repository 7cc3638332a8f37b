"""What instruments call their columns: which keep the books, and which marker each one carries."""

import re
from collections.abc import Sequence

from otmap.metadata.column import COORDINATE, IDENTIFIER, LABEL, MEASUREMENT

CLOCK, RECORD = "acquisition time", "instrument record"
CLOCK_NAMES = re.compile(r"time(stamp)?([ _(\[-].*)?|hdr-t", re.IGNORECASE)
_RECORDS = re.compile(
    r"hdr-.*|event[ _]?(#|id|no|number|count|length)|cell_length|(sample|file)[ _]?(id|number)"
    r"|bead[ _]?dist|(bc_)?separation_dist|mahalanobis_dist",
    re.IGNORECASE,
)
# CellProfiler names a column after its object, its module, and the feature. Other programs
# change the case and the separators.
_CELL_PROFILER = {
    LABEL: re.compile(r"(image[_. ])?metadata[_. ].+", re.IGNORECASE),
    COORDINATE: re.compile(
        r"(.+_)?(Location_(Center|MaxIntensity)|AreaShape_(Center|BoundingBoxM[ai]\w+))\w*_[XYZ]"
        r"(_.+)?".replace("_", "[_. ]"),
        re.IGNORECASE,
    ),
    IDENTIFIER: re.compile(
        r"(\w+_)?(Number_Object_Number|Parent_[A-Z]\w+|\w+ClosestObjectNumber\w*)"
    ),
}
_PULSE_FEATURE = re.compile(r"(?i)(.*)[-_ .](?:(A|AREA|INT)|(H|HEIGHT|PEAK)|(W|WIDTH|TOF))")
_GAUSSIAN_PULSE = {"center", "offset", "width", "residual"}
_METAL = re.compile(r"\(?([A-Z][a-z]?|BCKG)(\d{2,3})\)?D[id]")
# An isotope before or after a marker, as in 142Nd_CD19 and CD19 (Nd142).
_ELEMENTS = (
    "Y|In|La|Ce|Pr|Nd|Sm|Eu|Gd|Tb|Dy|Ho|Er|Tm|Yb|Lu|Ir|Pt|Bi|Pd|Cd|Rh|Cs|Xe|Ba|Pb|Sn|Os|I|Te"
)
_ISOTOPE = re.compile(
    rf"(?<![A-Za-z\d])((89|1\d\d|20\d)({_ELEMENTS}|BCKG)|({_ELEMENTS}|BCKG)(89|1\d\d|20\d))(D[id])?"
    r"(?![A-Za-z\d])"
)
_BEADS = re.compile(r"(.*[\W_]|eq4?)?beads?([\W_\d].*)?|eq ?4?", re.IGNORECASE)
_BARCODE = re.compile(r"bc ?\d*|.*barcod.*|mcb ?\d*", re.IGNORECASE)
_SCATTER = re.compile(r"[FS]SC?\d?([ _.-].*)?|.*(forward|side) scatter.*", re.IGNORECASE)


def is_metal(channel: str) -> bool:
    return bool(_METAL.fullmatch(channel))


def is_scatter(channel: str) -> bool:
    return bool(_SCATTER.fullmatch(channel))


def instrument_of(names: Sequence[str]) -> str:
    """The kind of cytometer whose channels have these names, in whatever format; or nothing."""
    if any(map(is_metal, names)):
        return "mass"
    return "flow" * any(
        name[:3].upper() == "FSC" and is_scatter(name) and pulse_feature(name)[1] for name in names
    )


def marker_of(channel: str, description: str) -> str:
    """The antibody's target, without the metal or the dye; empty if the file names none."""
    dye = re.escape(re.sub("-[AHW]$", "", channel))
    bare = re.sub(rf"(?<![^\W_]){dye}(-([AHW]|Area|Height|Width))?(?![^\W_])", " ", description)
    bare = _ISOTOPE.sub(" ", bare) if is_metal(channel) else bare
    return " ".join(re.sub(r"\(\s*\)|\(v\)", " ", bare).strip(" _-:/").split())


def marker_key(marker: str) -> str:
    """HLA-DR, HLA_DR and HLADR are one marker."""
    return re.sub(r"[\s_.-]", "", marker).casefold()


def bookkeeping(names: Sequence[str], with_time: bool = False) -> dict[int, str]:
    """The columns of any table that an instrument's own names mark as no measurements."""
    roles = {j: RECORD for j, name in enumerate(names) if _RECORDS.fullmatch(name)}
    roles |= {j: CLOCK for j, name in enumerate(names) if with_time and name.lower() == "time"}
    for role, pattern in _CELL_PROFILER.items():
        roles |= {j: role for j, name in enumerate(names) if pattern.fullmatch(name)}
    pulse = [j for j, name in enumerate(names) if name.lower() in _GAUSSIAN_PULSE]
    return roles | dict.fromkeys(pulse if len(pulse) >= 3 else (), "pulse shape")


def variable_roles(names: Sequence[str]) -> dict[int, str]:
    """In AnnData every variable is a measurement, but for an instrument's own records."""
    idle = bookkeeping(names, with_time=True)
    return {j: idle.get(j, MEASUREMENT) for j in range(len(names))}


def channel_roles(channels: Sequence[str], markers: Sequence[str]) -> dict[int, str]:
    """The same for a table that is known to come from a cytometer."""
    roles = bookkeeping(channels)
    for j, (channel, marker) in enumerate(zip(channels, markers, strict=True)):
        if CLOCK_NAMES.fullmatch(channel):
            roles[j] = CLOCK
        elif channel.lower() in {*_GAUSSIAN_PULSE, "pulse width"}:
            roles[j] = "pulse shape"
        elif _BEADS.fullmatch(marker or channel):
            roles[j] = "beads"
        elif _BARCODE.fullmatch(marker or channel):
            roles[j] = "barcode"
    return roles


def pulse_feature(channel: str) -> tuple[str, str]:
    """The detector, and A, H or W for the area, height or width of its pulse, if the name says."""
    found = _PULSE_FEATURE.fullmatch(channel)
    return (found[1], "AHW"[(found.lastindex or 0) - 2]) if found else (channel, "")


def idle_channels(channels: Sequence[str], markers: Sequence[str]) -> dict[int, str]:
    """Heights and widths beside their areas, and metals that a named panel does not use."""
    is_named = any(marker for name, marker in zip(channels, markers, strict=True) if is_metal(name))
    roles, pulses = {}, [*map(pulse_feature, channels)]
    for j, (channel, marker) in enumerate(zip(channels, markers, strict=True)):
        if pulses[j][1] in ("H", "W") and (pulses[j][0], "A") in pulses:
            roles[j] = "pulse shape"
        elif is_named and is_metal(channel) and not marker:
            roles[j] = "no marker"
    return roles
