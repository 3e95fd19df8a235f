"""The depth-first ids of a table of trees."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tree:
    """The columns that hold a table's depth-first ids."""

    kind: str = "merger"  # or "substructure"
    node: str = "treeNodeId"
    root: str = "treeRootId"
    descendant: str = "descendantId"
    first_progenitor: str = "firstProgId"
    next_progenitor: str = "nextProgId"
    main_leaf: str = "mainLeafId"
    last_progenitor: str = "lastProgId"
