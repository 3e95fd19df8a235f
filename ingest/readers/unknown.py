"""Words the refusal of a file that no reader knows, with the nearest way to load it."""

import re

from ingest.readers.base import READERS, InputFile, UnknownFormatError

_SAVE = "Save its table as Parquet, FITS, HDF5 or CSV, and load that."
_UNPACK = "Unpack it, and name the files inside."
# What a file starts with, what it is, and what to do.
_KNOWN = (
    (rb"PK\x03\x04.{26}(?:\[Content_Types\]|xl/|docProps/|_rels/|mimetype)", "a spreadsheet", "Save the sheet as CSV."),
    (rb"\xd0\xcf\x11\xe0", "a spreadsheet or document of an older Office", "Save the sheet as CSV."),
    (rb"\x93NUMPY|PK\x03\x04.{26}[\w.-]+\.npy", "NumPy's own format", f"astropy's Table can read the array. {_SAVE}"),
    (rb"PK\x03\x04|7z\xbc\xaf|Rar!|.{257}ustar", "an archive", _UNPACK),
    (rb"\x80[\x02-\x05]", "a Python pickle", _SAVE),
    (rb"SQLite format 3", "an SQLite database", _SAVE),
    (rb"CDF[\x01\x02\x05]", "a netCDF file of the classic kind", "Convert it to HDF5 with `nccopy -k netCDF-4`."),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", "Convert it with h4toh5."),
    (rb"HACC01[LB]", "a GenericIO file of HACC", f"pygio can read it. {_SAVE}"),
    (rb"#ASDF ", "an ASDF file of no known program", f"The package asdf can read it. {_SAVE}"),
    (rb"\x04\x22\x4d\x18", "compressed with LZ4", "Unpack it with `lz4 -d`."),
)


def unknown_format(file: InputFile) -> UnknownFormatError:
    for signature, what, remedy in _KNOWN:
        if re.match(signature, file.start, re.DOTALL):
            return UnknownFormatError(f"{file.path} is {what}, which is no known format of tables here. {remedy}")
    return UnknownFormatError(
        f"{file.path} is in no known format. If it is an archive, unpack it. If it is another program's own format, "
        "save its table as Parquet, FITS, HDF5 or CSV. If it is in one of these, name that with --format: "
        f"{', '.join(sorted(READERS))}."
    )
