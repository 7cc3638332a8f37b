"""FCS files written byte by byte, with whatever faults a test asks for."""

DATA_AT = 2048


def fcs_bytes(data, bits, rows, kind="I", keywords=None, version="3.1", header=None, tail=b""):
    """A keyword of None is left out. `header` replaces the offsets of the data and the analysis."""
    end = DATA_AT + len(data) - 1
    text = {"$BEGINDATA": DATA_AT, "$ENDDATA": end, "$PAR": len(bits), "$TOT": rows, "$MODE": "L"}
    text |= {"$BYTEORD": "1,2,3,4", "$DATATYPE": kind, "$NEXTDATA": 0}
    text |= {f"${edge}{part}": 0 for edge in ("BEGIN", "END") for part in ("ANALYSIS", "STEXT")}
    for k, width in enumerate(bits, 1):
        top = 2**width if kind == "I" else 1024
        text |= {f"$P{k}N": f"FL{k}", f"$P{k}B": width, f"$P{k}E": "0,0", f"$P{k}R": top}
    text |= keywords or {}
    words = "/" + "".join(f"{key}/{value}/" for key, value in text.items() if value is not None)
    words = words.encode("latin-1")
    offsets = (58, 57 + len(words), *(header or (DATA_AT, end, 0, 0)))
    start = f"FCS{version}    " + "".join(f"{offset:8}" for offset in offsets)
    return (start.encode() + words).ljust(DATA_AT) + data + tail


def packed(values, bits, order):
    """Whole numbers one after another, in exactly so many bits each."""
    digits = [format(v, f"0{width}b") for row in values for v, width in zip(row, bits, strict=True)]
    size = -(-sum(map(len, digits)) // 8)
    if order == "big":
        return int("".join(digits).ljust(8 * size, "0"), 2).to_bytes(size, "big")
    return int("".join(digits[::-1]), 2).to_bytes(size, "little")
