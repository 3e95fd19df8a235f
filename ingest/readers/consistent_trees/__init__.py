"""Reads the trees and lists of consistent-trees, as text and in HDF5."""

from ingest.readers.consistent_trees.text import NAMES_LINE, TREE_MARKER, ConsistentTrees, HaloList, TreeFile

__all__ = ["NAMES_LINE", "TREE_MARKER", "ConsistentTrees", "HaloList", "TreeFile"]
