"""Writes a synthetic run in the layouts of AHF and MergerTree: isothermal haloes of 200 times the critical density."""

import numpy as np

PARTICLE_MASS = 1e10
REDSHIFTS = (1.0, 0.5, 0.0)
# The particles of each snapshot's haloes. In the first, 1 falls into 0 and gives it most of its particles, but has the
# higher merit with its own remnant. In the second, 2 merges with 0, and 3 is lost.
MEMBERS = [
    [range(1000, 1400), range(2000, 2100), range(3000, 3060)],
    [[*range(1000, 1400), *range(2000, 2060)], range(3000, 3060), range(2060, 2100), range(4000, 4030)],
    [[*range(1000, 1400), *range(2000, 2100)], range(3000, 3060)],
]
DESCENDANTS = [0, 2, 1, 0, 1, 0, None, None, None]  # by row
SHELLS = (5, 4, 3, 3)
LOG = """==========
\t       AAAAAAA     HHHHHHHHH   FFFFFF
RhoVir            = {rho_vir}
Dvir              = {overdensity}
simu.omega0          :  0.3
simu.lambda0         :  0.7
simu.boxsize         :  20
simu.pmass           :  1e+10
simu.min_weight      :  1
simu.max_weight      :  1
z            = {zred}
"""


def critical_density(zred):
    """Comoving, in h^2 Msun / kpc^3."""
    return 277.5 * (0.3 + 0.7 / (1 + zred) ** 3)


def header(names):
    return "#" + "".join(f"{name}({number})\t" for number, name in enumerate(names.split(), 1)) + "\n"


def lines(rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


def halo_id(ids, snapshot, row):
    return {"rows": row, "sussing": (snapshot + 1) * 10**12 + row + 1, "mpi": 2**64 - 1000 * (snapshot + 1) - row}[ids]


def write_run(folder, prefix="run_{:03}", numbers=(63, 64, 65), ids="rows", trees="counts", logs=True):
    """With MPI's ids, rank 0 has the first halo, rank 1 none, and rank 2 the others."""
    for snapshot, (number, zred, members) in enumerate(zip(numbers, REDSHIFTS, MEMBERS, strict=True)):
        name = prefix.format(number)
        if logs:
            (folder / f"{name}.log").write_text(LOG.format(rho_vir=0, overdensity=200, zred=zred))
        rows = list(range(len(members)))
        for rank, own in {".0000": rows[:1], ".0001": [], ".0002": rows[1:]}.items() if ids == "mpi" else [("", rows)]:
            for kind, text in _tables(snapshot, own, ids, rank in ("", ".0000")).items():
                (folder / f"{name}{rank}.z{zred:.3f}.AHF_{kind}").write_text(text)
        for kind, text in _trees(snapshot, ids, trees).items() if snapshot and trees else ():
            (folder / f"{name}.z{zred:.3f}.AHF_{kind}").write_text(text)


def _tables(snapshot, rows, ids, has_names):
    critical = critical_density(REDSHIFTS[snapshot])
    haloes, shells, particles = [], [], [[f"{len(rows):15}"]]
    for row in rows:
        own, count, bins = halo_id(ids, snapshot, row), len(MEMBERS[snapshot][row]), SHELLS[row]
        mass = count * PARTICLE_MASS
        radius = (mass / (4 / 3 * np.pi * 200 * critical)) ** (1 / 3)
        position = [2000.5 + 4000 * row, 9000.5, 15000.5 - 4000 * row]
        haloes.append([own, -1 if ids == "rows" else 0, 0, mass, count, *position, f"{radius:.2f}", 200.0, bins, 5.5])
        for shell in range(1, bins + 1):
            share, volume = shell / bins, (shell**3 - (shell - 1) ** 3) / bins**3
            edge = f"{radius * share * (-1 if shell == 1 else 1):.4f}"
            shells.append([edge, round(count * share), mass * share, 200 / share**2, 200 / bins / volume, 150.25])
        particles += [[count, own], *([each, 1] for each in MEMBERS[snapshot][row])]
    return {
        "halos": header("ID hostHalo numSubStruct Mhalo npart Xc Yc Zc Rhalo ovdens nbins cNFW") * has_names
        + lines(haloes),
        "profiles": header("r npart M_in_r ovdens dens vcirc") * has_names + lines(shells),
        "particles": lines(particles),
        "substructure": "",
    }


def _trees(snapshot, ids, layout):
    """Every overlap is listed, as by a MergerTree that does not look both ways."""
    lists = {}
    for row, own in enumerate(MEMBERS[snapshot]):
        overlaps = [
            (shared, halo_id(ids, snapshot - 1, place), len(other), shared**2 / len(own) / len(other))
            for place, other in enumerate(MEMBERS[snapshot - 1])
            if (shared := len({*own} & {*other}))
        ]
        if overlaps:
            lists[halo_id(ids, snapshot, row), len(own)] = sorted(overlaps, key=lambda each: -each[3])

    def listed(halo, progenitor):
        return "".join(lines([halo(*key, len(each)), *map(progenitor, each)]) for key, each in lists.items())

    names = "#   HaloID(1)   HaloPart(2)  NumProgenitors(3)\n#      SharedPart(1)    HaloID(2)   HaloPart(3)"
    pairs = lines((own, each[0][1]) for (own, _), each in lists.items())
    sussing = f"{len(lists)}\n" + listed(lambda own, _, count: (own, count), lambda each: each[1:2])
    return {
        "counts": {
            "mtree": f"{names}\n" + listed(lambda *all: all, lambda each: each[:3]),
            "mtree_idx": f"# HaloID(1) HaloID(2)\n{pairs}",
        },
        "sussing": {"mtree": sussing, "mtree_idx": pairs},
        "croco": {
            "mtree": sussing,
            "croco": f"#MergerTree version: 1.300000\n{names} merit(4)\n" + listed(lambda *all: all, tuple),
            "mtree_idx": f"# HaloID(1) HaloID(2), MergerTree version: 1.300000\n{pairs}",
        },
        "pairs": {"mtree_idx": pairs},
    }[layout]
