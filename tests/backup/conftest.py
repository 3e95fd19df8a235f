import subprocess
import sys
from types import SimpleNamespace

import pytest

from tests.backup.household import COLUMNS, Account, Holdings
from tests.client import Client, rows_of
from tests.running import Service, environment

SETTINGS = 'title = "Lemaître\'s archive"  # shown on every page\n'


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """A home with one of everything, and its backup, made while the service ran and tables changed."""
    home = tmp_path_factory.mktemp("saved")
    file = home / "backup.zip"
    (home / "cosmotap.toml").write_text(SETTINGS)
    with Service(home=home, web_processes=1) as service:
        holdings, account = Holdings.make(service, home), Account.make(service, home)
        columns = rows_of(Client(service.tap).sync(COLUMNS))
        command = [sys.executable, "-m", "tests.backup.busy_backup", file]
        subprocess.run(command, env=environment({"home": home}), check=True)
    return SimpleNamespace(home=home, file=file, holdings=holdings, account=account, columns=columns, settings=SETTINGS)
