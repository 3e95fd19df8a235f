"""Reads Subfind's catalogues in HDF5, as Arepo (Illustris, TNG) and Gadget-4 write them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ingest.readers import gadget_family as gadget
from ingest.readers.arrays import FileArrays
from ingest.readers.base import Header, InputFile, Request, damaged, helper_file, register
from ingest.readers.hdf5 import dataset_arrays, datasets_in, has_paths, open_file, root_group
from ingest.readers.hdf5_attributes import attr_number, attributes
from ingest.readers.runs import name_numbers
from ingest.readers.subfind.catalogue import CatalogueReader, parts_of
from ingest.readers.subfind.chunks import GROUPS, MEMBERS, SUBHALOES, Chunk, check_counts
from ingest.source import Source
from tapservice.metadata import MassDefinition

_LIGHT_CONE = "lc_fof"  # how Gadget-4 begins the names of these catalogues
_AS_IT_IS = "To load one of its groups as it is, give --format hdf5 and --part."


@register
class Subfind(CatalogueReader):
    name = "subfind-hdf5"
    physical_radii = False
    counts = {SUBHALOES: "Nsubgroups", GROUPS: "Ngroups"}  # how the header's attributes begin, for each part

    def recognises(self, file: InputFile) -> bool:
        if has_paths(file, "Header") and f"{self.counts[SUBHALOES]}_ThisFile" in file.hdf5["Header"].attrs:
            return True
        return bool(self.helper(file))

    def helper(self, file: InputFile) -> str:
        """Say what the file is, if it is one of those that lie beside the catalogues."""
        if has_paths(file, "FileOffsets", "Subhalo"):
            return "an index of where TNG's groups and subhaloes lie in other files"
        is_virtual = has_paths(file, "Snapshots", "Groups", "Header")
        return "a view of all the other files of a TNG run" if is_virtual else ""

    def is_periodic(self, root: Any) -> bool:
        return True

    def header(self, file: InputFile) -> Header:
        root = root_group(file, self.name)
        if what := self.helper(file):
            raise helper_file(file.path, what, f"Name the catalogues or the trees. {_AS_IT_IS}")
        attrs = attributes(root)
        run, units = gadget.read_run(attrs)
        names = self.counts | ({MEMBERS: "Nids"} if {"Nids_ThisFile", "Nids_Total"} <= attrs.keys() else {})
        counts, totals = (
            {part: int(root["Header"].attrs[f"{name}_{of}"]) for part, name in names.items()}
            for of in ("ThisFile", "Total")
        )
        files, is_cone = int(attr_number(attrs, "NumFiles")), file.path.name.startswith(_LIGHT_CONE)
        periodic = self.is_periodic(root) and not is_cone
        # The members are always counted, but only Arepo lists them, and only if it was built with FOF_STOREIDS.
        parts, drafted = parts_of({part: n for part, n in totals.items() if part != MEMBERS or "IDs/ID" in root})
        has_time = units.cosmological and not is_cone
        header = Header(
            file.path,
            self.name,
            run if periodic else replace(run, box_size=None),
            parts,
            snapnum=name_numbers(file.path, r"_(?P<snapnum>[0-9]+)\.").get("snapnum", None if has_time else 0),
            aexp=attr_number(attrs, "Time") or None if has_time else None,
            zred=float(root["Header"].attrs["Redshift"]) if has_time else None,
            chunk=gadget.chunk_of(file) if files > 1 else None,
            chunk_count=files,
            detail=Chunk(counts, totals, units, _datasets, periodic=periodic, has_offsets=False),
            aside=gadget.backup_note(file) or "it holds groups on a light cone, which belong to no snapshot" * is_cone,
            drafted_parts=drafted,
        )
        return check_counts(header)

    def masses(self, header: Header) -> Mapping[str, MassDefinition]:
        """A linking length other than the default is among the code's build options."""
        with open_file(header) as root:
            length = root["Config"].attrs.get("FOF_LINKLENGTH") if "Config" in root else None
        if not isinstance(length, float) or not 0 < length <= 1:
            return gadget.MASSES
        return {
            name: MassDefinition("fof", float(length)) if each.kind == "fof" else each
            for name, each in gadget.MASSES.items()
        }


@register
class Gadget4Groups(Subfind):
    name = "gadget4-groups"
    physical_radii = True
    counts = {SUBHALOES: "Nsubhalos", GROUPS: "Ngroups"}

    def helper(self, file: InputFile) -> str:
        attrs = file.hdf5["Header"].attrs if has_paths(file, "Header") else {}
        is_links = "Nsubhalos_ThisFile" in attrs and "Ngroups_ThisFile" not in attrs
        return "one of the lists of links from which Gadget-4 makes its trees" if is_links else ""

    def is_periodic(self, root: Any) -> bool:
        options = root["Config"].attrs if "Config" in root else {}
        return "PERIODIC" in options or "SELFGRAVITY" not in options

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        source = super().read(headers, request)
        if not headers[0].path.name.startswith(_LIGHT_CONE):
            return source
        # On a light cone the particles' velocities are peculiar already.
        columns = tuple(
            replace(each, a_exponent=0, description=each.description.replace(" times the scale factor", ""))
            if each.name.startswith("GroupVel_")
            else each
            for each in source.columns
        )
        references = tuple(replace(each, subject=f"{each.subject}-cone") for each in source.references)
        subject = source.subject and f"{source.subject}-cone"
        return replace(source, columns=columns, references=references, subject=subject)


def _datasets(header: Header, part: str, names: Collection[str] | None) -> FileArrays:
    rows = header.detail.counts[part]
    with open_file(header) as root:
        if names:
            return dataset_arrays(header, {name: root[part][name] for name in names}, rows)
        arrays = dataset_arrays(header, datasets_in(root[part]) if part in root else {}, rows)
    if rows and not arrays.fields:
        raise damaged(header.path, header.format, f"its header counts {rows} rows in /{part}, which has no datasets")
    return arrays
