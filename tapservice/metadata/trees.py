"""Defines the columns with a tree table's depth-first ids, and the statistics that the compiler relies on."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TreeStatistics:
    """Properties that hold for every stored row. A source's own ids may have gaps and odd roots, so each is checked.

    A row's ranges run from its own id to that of its main leaf, and to that of its last progenitor.
    """

    shares_root: bool = False  # the rows in a row's ranges have its root
    shares_leaf: bool = False  # the rows on a row's main branch have its main leaf
    is_linked: bool = False  # the links to descendants lead from a row to every row whose ranges hold it
    longest_branch: int = 0  # the largest difference between a row's id and its main leaf's
    crowding: float = 0  # the size of the tree that the average row lies in
    root_is_source_id: bool = False  # as in CosmoSim's Rockstar tables, where it is a rockstarId
    copies: tuple[tuple[str, str], ...] = ()  # a column of the source, and the tree column that always equals it
    ends_follow: bool = False  # neither range ends before the row's own id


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
    survey: TreeStatistics | None = None  # set once the table is stored

    @property
    def columns(self) -> tuple[str, ...]:
        links = self.descendant, self.first_progenitor, self.next_progenitor
        return self.node, self.root, *links, self.main_leaf, self.last_progenitor

    def standing_for(self, name: str) -> str:
        """Return the tree column that a column of the source always equals, or else that column's own name."""
        return dict(self.survey.copies).get(name, name) if self.survey and name not in self.columns else name
