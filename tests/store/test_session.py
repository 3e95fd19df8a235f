from contextlib import closing


def test_a_load_may_be_idle_whatever_limit_the_server_sets(database):
    from tapservice.store.postgres.session import Session

    with closing(Session()) as operator:
        operator.run("ALTER ROLE CURRENT_USER SET idle_session_timeout = '1h'")
        try:
            with closing(Session()) as load:
                assert load.value("SHOW idle_session_timeout") == "0"
        finally:
            operator.run("ALTER ROLE CURRENT_USER RESET idle_session_timeout")
