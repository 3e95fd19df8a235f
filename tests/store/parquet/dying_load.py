"""A load that replaces SIM.t, and is killed after the first call of a function: SIM FUNCTION"""

import os
import sys

import django

if __name__ == "__main__":
    django.setup()
    from tapservice.catalog import registry
    from tapservice.store.parquet import cleanup
    from tests.store.parquet.support import in_parquet
    from tests.store.support import halo_draft, halos

    simulation, name = sys.argv[1:]
    function = getattr(module := registry if hasattr(registry, name) else cleanup, name)
    setattr(module, name, lambda *given, **options: (function(*given, **options), os.kill(os.getpid(), 9)))
    in_parquet(halo_draft(halos(300), simulation), replace=True)
