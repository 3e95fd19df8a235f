"""Names the options that changed nothing in a load. Whoever gave them expects something else of the files."""

from ingest.loader.links import ids_restart
from ingest.loader.transforms import unprefixed_names
from ingest.options import Options
from ingest.source import Source


def idle_option_warnings(options: Options, given: Source, source: Source, has_trees: bool) -> list[str]:
    """`given` is the source as it was read, and `source` as the options left it."""
    reasons: dict[str, str] = {}
    if "x" not in source.roles:
        placing = {"box-size": options.box_size, "curve": options.curve, "not-periodic": not options.periodic}
        reason = "no columns were recognised as positions; see --column x=NAME, and likewise y and z"
        reasons |= {option: reason for option, is_given in placing.items() if is_given}
    for option, is_given, role in (
        ("ids-restart", options.ids_restart, "id"),
        ("no-host", options.no_host, "host"),
        ("mass-definition", options.mass_definition, "mass"),
    ):
        if is_given and role not in source.roles:
            reasons[option] = f"no column was recognised as the {role}; see --column {role}=NAME"
    if options.across_gaps and not ("descendant" in source.roles and ids_restart(source)):
        reasons["across-gaps"] = "the rows have no descendants that are counted within a snapshot"
    if options.renumber and not has_trees:
        reasons["renumber"] = "the rows make no trees"
    if options.strip_prefixes and not unprefixed_names(given):
        reasons["strip-prefixes"] = "no column has such a prefix"
    return [f"--{option} had no effect, as {reason}." for option, reason in reasons.items()]
