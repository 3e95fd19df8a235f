"""Writes synthetic files in the layouts of Abacus."""

import hashlib
import struct

import blosc
import numpy as np
import yaml

BOX, BOX_VELOCITY, PARTICLE_MASS = 100.0, 10_000.0, 2e9


def parameters(step=500, aexp=1.0, **others):
    return {
        "SimName": "Synthetic",
        "FullStepNumber": step,
        "ScaleFactor": aexp,
        "Redshift": 1 / aexp - 1,
        "BoxSize": BOX,
        "hMpc": 1,
        "H0": 70.0,
        "Omega_M": 0.3,
        "Omega_DE": 0.7,
        "ParticleMassHMsun": PARTICLE_MASS,
        "VelZSpace_to_kms": BOX_VELOCITY,
        "SODensityL1": 200 + 170 * aexp,
        **others,
    }


def write_asdf(path, arrays, header, frame_bytes=1 << 22, skipped_bytes=0):
    """With no `frame_bytes`, nothing is compressed. `skipped_bytes` come before each array in its block."""
    lines = ["#ASDF 1.0.0", "%YAML 1.1", "%TAG ! tag:stsci.edu:asdf/", "--- !core/asdf-1.1.0", "data:"]
    blocks = []
    for number, (name, values) in enumerate(arrays.items()):
        lines += [f"  {name}: !core/ndarray-1.0.0", f"    source: {number}", f"    datatype: {values.dtype.name}"]
        lines += [f"    byteorder: {'big' if values.dtype.byteorder == '>' else 'little'}"]
        lines += [f"    shape: {list(values.shape)}", f"    offset: {skipped_bytes}"]
        stored = data = b"\1" * skipped_bytes + values.tobytes()
        if frame_bytes:
            pieces = (data[start : start + frame_bytes] for start in range(0, len(data), frame_bytes))
            frames = (blosc.compress(piece, values.itemsize, clevel=1, cname="zstd") for piece in pieces)
            stored = b"".join(struct.pack(">I", len(frame)) + frame for frame in frames)
        sizes = len(stored), len(stored), len(data)
        label = b"blsc" if frame_bytes else b""
        blocks += [struct.pack(">4sHI4s3Q16s", b"\xd3BLK", 48, 0, label, *sizes, hashlib.md5(data).digest()), stored]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"".join(["\n".join([*lines, yaml.safe_dump({"header": header}), "...\n"]).encode(), *blocks]))
    return path


def halo_arrays(rows, first=0):
    """Haloes have the ids `first` and up, and 100 particles more than their ids."""
    rng = np.random.default_rng(first)
    ids = first + np.arange(rows)

    def floats(low, high, *width):
        return rng.uniform(low, high, (rows, *width)).astype("f4")

    def ratios(low, high, *width):
        return rng.integers(low, high, (rows, *width), "i2")

    arrays = {"id": ids.astype("u8"), "N": (100 + ids).astype("u4"), "L2_N": ratios(1, 50, 5).astype("u4")}
    for centre in "_com", "_L2com":
        arrays |= {f"x{centre}": floats(-0.5, 0.5, 3), f"v{centre}": floats(-0.05, 0.05, 3)}
        arrays |= {name + centre: floats(0.01, 0.02) for name in ("r100", "sigmav3d", "meanSpeed", "vcirc_max")}
        arrays |= {f"r{n}{centre}_i16": ratios(300 * n, 320 * n) for n in (10, 25, 33, 50, 67, 75, 90, 95, 98)}
        arrays |= {f"sigma{kind}{centre}_i16": ratios(5000, 20000, 3) for kind in "rn"}
        arrays |= {f"sigma{kind}_eigenvecs{centre}_u16": rng.integers(0, 65340, rows, "u2") for kind in "rnv"}
        for kind in "Min", "Max", "rad", "tan":
            arrays[f"sigmav{kind}_to_sigmav3d{centre}_i16"] = ratios(15000, 20000)
    return arrays


def write_catalogue(folder, slabs=2, rows=30, cleaning=None, history=2, step=500, aexp=1.0, **options):
    """Fill a redshift's folder. Files in the folder `cleaning` merge each slab's second halo into its first."""
    paths, header = [], parameters(step, aexp)
    for slab in range(slabs):
        arrays = halo_arrays(rows, slab * rows)
        paths.append(write_asdf(folder / f"halo_info/halo_info_{slab:03d}.asdf", arrays, header, **options))
        if cleaning:
            index = step * 10**12 + slab * 10**9 + np.arange(rows)
            gained, target = np.zeros(rows, "u4"), np.full(rows, -1)
            gained[0], target[1] = arrays["N"][1], index[0]
            cleaned = {
                "N_total": (arrays["N"] + gained) * (target < 0),
                "N_merge": gained,
                "haloindex": index.astype("u8"),
                "is_merged_to": target,
                "N_mainprog": np.full((rows, history), 50, "u4"),
            }
            write_asdf(cleaning / f"cleaned_halo_info_{slab:03d}.asdf", cleaned, header, **options)
    return paths


def write_subsample(folder, rows=40, **options):
    """Particle n is at n - 20 thousandths of the box, moves at 375 km/s, and has the id n and the density 9."""
    numbers = np.arange(rows)
    records = np.repeat((numbers[:, None] % 500 - 20) * 1000 * 4096 + 2048 + 128, 3, axis=1).astype("i4")
    ids = (numbers % 2**15 + numbers // 2**15 * 2**16 + 2**48 + 3 * 2**49).astype("u8")
    header = parameters(ParticleSubsampleA=0.03)
    write_asdf(folder / "halo_pid_A/halo_pid_A_000.asdf", {"packedpid": ids}, header, **options)
    return [write_asdf(folder / "halo_rv_A/halo_rv_A_000.asdf", {"rvint": records}, header, **options)]


def write_run(folder):
    """Two redshifts and a subsample, laid out as AbacusSummit is."""
    for name, step, aexp, history in ("z1.000", 300, 0.5, 1), ("z0.000", 500, 1.0, 2):
        cleaning = folder / "cleaning/Synthetic" / name / "cleaned_halo_info"
        write_catalogue(folder / "Synthetic/halos" / name, cleaning=cleaning, history=history, step=step, aexp=aexp)
    write_subsample(folder / "Synthetic/halos/z0.000")
