"""Lays out the header and the records of haloes in Rockstar's binary files, which are dumps of C structures."""

import numpy as np

HEADER_BYTES = 256
MAGIC = 0xFADEDACEC0C0D0D0
FIRST_MAGIC = 0xFADEDACE00000000  # of version 0.99
_HEADER = (
    "u8: magic; i8: snap chunk; f4: scale Om Ol h0 bounds*6; i8: num_halos num_particles; f4: box_size particle_mass; "
    "i8: particle_type; i4: format_revision; S12: version; i4: add_flag"
)
_START = "i8: id; f4: x y z vx vy vz corevel*3 bulkvel*3"
_END = "i8: num_p num_child_particles p_start desc flags n_core; f4: min_pos_err min_vel_err min_bulkvel_err"
_FIRST = "m r child_r mgrav vmax rvmax rs vrms J*3 energy spin"
_SHARED = "m r child_r vmax_r mgrav vmax rvmax rs klypin_rs vrms J*3 energy spin alt_m*4 Xoff Voff b_to_a c_to_a A*3"
_REVISION_0 = f"{_SHARED} bullock_spin kin_to_pot"
_REVISION_1 = f"{_SHARED} b_to_a2 c_to_a2 A2*3 bullock_spin kin_to_pot m_pe_b m_pe_d"
_REVISION_2 = f"{_REVISION_1} halfmass_radius"
_GALAXIES = "; i4: type; f4: sm gas bh peak_density av_density"
# The options of MPI-Rockstar, by their bits in `add_flag` and in the order of the record.
_OPTIONS = {2: "A_I*3 A2_I*3", 4: "inertia_tensor*6 inertia_tensor2*6", 1: "chi2"}


def _structure(members: str, byte_order: str) -> np.dtype:
    fields = []
    for group in members.split(";"):
        kind, names = group.split(":")
        for name, _, count in (each.partition("*") for each in names.split()):
            fields.append((name, byte_order + kind.strip(), (int(count),) if count else ()))
    return np.dtype(fields, align=True)


def byte_order_of(start: bytes) -> str:
    """Return "<" or ">", or "" if this is not the start of such a file."""
    if len(start) >= 8 and int.from_bytes(start[:8], "little") in (MAGIC, FIRST_MAGIC):
        return "<"
    return ">" if int.from_bytes(start[:8], "big") in (MAGIC, FIRST_MAGIC) else ""


def file_header(start: bytes) -> np.void | None:
    order = byte_order_of(start)
    return np.frombuffer(start, _structure(_HEADER, order), 1)[0] if order and len(start) >= HEADER_BYTES else None


def possible_records(header: np.void, byte_order: str) -> list[np.dtype]:
    """List the records that a file with this header may have. They all differ in size.

    rockstar-galaxies counts its revisions alike, but has kept the record of revision 1 and added to it.
    """

    def record(properties: str, added: str = "") -> np.dtype:
        return _structure(f"{_START} {properties}; {_END} {added}", byte_order)

    revision, flags = int(header["format_revision"]), int(header["add_flag"])
    if header["magic"] == FIRST_MAGIC:
        return [record(_FIRST)]
    if revision == 2 and 0 < flags < 8:
        return [record(_REVISION_2, " ".join(names for bit, names in _OPTIONS.items() if flags & bit))]
    # Revision 1 was in use for some months before the header had a number for it.
    usual = {0: [_REVISION_0, _REVISION_1], 1: [_REVISION_1], 2: [_REVISION_2]}.get(revision, [])
    return [*map(record, usual), record(_REVISION_1, _GALAXIES)] if usual else []
