"""A load into SIM.t that is killed after the first call whose text holds TRIGGER: SIM append|replace TRIGGER"""

import os
import sys

import django

if __name__ == "__main__":
    django.setup()
    from tapservice.catalog import registry
    from tapservice.store import layout
    from tapservice.store.postgres import session
    from tests.store.support import halo_draft, halos, publish

    simulation, mode, trigger = sys.argv[1:]
    layout.PARTITION_FROM_ROWS = 100

    def dying(function):
        def call(*arguments, **options):
            result = function(*arguments, **options)
            if trigger in f"{function.__name__} {arguments[1:]}":
                os.kill(os.getpid(), 9)
            return result

        return call

    session.Session.run = dying(session.Session.run)
    registry.save_table = dying(registry.save_table)
    publish(halo_draft(halos(300, [7, 8], 1000), simulation), **{mode: True})
