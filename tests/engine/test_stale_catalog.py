import pytest

from tests.publishing import publish


def test_a_table_that_goes_as_its_query_begins_asks_for_a_fresh_catalogue(database):
    from tapservice.catalog.access import OPERATOR
    from tapservice.catalog.visible import catalog_for
    from tapservice.engine.execution import run_query
    from tapservice.engine.executors import StaleCatalogError
    from tapservice.store import drop

    publish("fleeting.t", {"id": [1, 2]})
    catalog = catalog_for(OPERATOR)
    assert catalog.table("fleeting", "t")  # a simulation is read when it is first wanted
    drop("fleeting")

    with pytest.raises(StaleCatalogError), run_query("SELECT id FROM fleeting.t", catalog, seconds=60):
        pass
