"""Says what any store has to check when it gathers the statistics of a table of trees."""

import json

from tapservice.metadata import Column, Table, Tree


def integer_columns(table: Table) -> dict[str, Column]:
    return {each.name: each for each in table.columns if each.type.is_integer and not each.arraysize}


def was_numbered_here(table: Table) -> bool:
    """Such ids nest by construction, and checking them would add a tenth to the time of a load."""
    return json.loads(table.provenance.get("trees", "{}")).get("kept") is False


def possible_copies(tree: Tree, integers: dict[str, Column]) -> list[tuple[Column, Column]]:
    return [
        (theirs, ours)
        for theirs in integers.values()
        for ours in [integers[name] for name in (tree.node, tree.descendant, tree.main_leaf, tree.last_progenitor)]
        if theirs.name not in tree.columns and ours.distribution and theirs.distribution == ours.distribution
    ]
