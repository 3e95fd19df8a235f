"""Joins on ranges of depth-first ids, such as `p.treeNodeId BETWEEN h.treeNodeId AND h.mainLeafId`.

PostgreSQL takes every such range to hold a fixed share of the table, and so may test each row against each range.
These passes choose the way instead. The range's own test always stays in the query.
"""
