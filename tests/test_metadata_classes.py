"""Programs written for the first release build and read the metadata classes as they did then."""

from dataclasses import fields, replace

import pytest

from tapservice.metadata import Column, DataType, Leaf, PostgresStorage, Simulation, Table

RELEASED_ORDER = {
    Column: "name type unit ucd description utype xtype arraysize ascii principal sql_name indexed distribution",
    Simulation: "name title description authors licence citation doi synthetic box_size length_unit hubble "
    "omega_matter omega_lambda omega_baryon sigma8 spectral_index particle_mass snapshots examples region",
    Table: "schema name columns description roles primary_key indexes foreign_keys tree box_size curve snapshot_views "
    "source_format provenance",
}


@pytest.mark.parametrize("kind", RELEASED_ORDER)
def test_arguments_keep_their_positions(kind):
    released = RELEASED_ORDER[kind].split()

    assert [each.name for each in fields(kind)][: len(released)] == released


def test_a_table_still_takes_and_gives_its_relation():
    remote = Leaf("east_part", 10, (7,), "east")
    table = Table("run", "t", (Column("x", DataType.REAL, arraysize="3"),), relation="whole", remote_leaves=(remote,))

    assert table.storage == PostgresStorage("whole", (remote,))
    assert (table.relation, table.remote_leaves, table.columns[0].sql_type) == ("whole", (remote,), "real[]")
    assert [table.relation_with([7]), table.relation_with([7, 8])] == ["east_part", "whole"]
    assert replace(table, relation="other").relation == "other"
