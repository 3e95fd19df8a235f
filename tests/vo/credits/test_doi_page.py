"""Follows docs/doi.md, apart from the steps that need an outside account."""

import base64
import json
import re
import shlex
import subprocess
import tomllib
from pathlib import Path

from tapservice.config import Config
from tests.publishing import publish
from tests.running import COMMAND
from tests.vo.credits.datacite_schema import valid_record

PAGE = (Path(__file__).parents[3] / "docs/doi.md").read_text()


def test_the_steps_lead_from_a_hidden_run_to_a_record_and_a_registry_entry(archive, tmp_path):
    publish("minted.halos", {"id": [1, 2, 3]}, access="minters")
    steps = [each for each in PAGE.split("\n## ") if "not tried" not in each.partition("\n")[0]]
    text = "".join(steps).replace("myrun", "minted").replace("https://sims.example.org", archive)
    settings, description = re.findall(r"```toml\n(.*?)```", text, re.DOTALL)
    (tmp_path / "minted.toml").write_text(description)
    script = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    assert not re.search("https?://", script.replace(archive, "")), "the test may reach only its own service"

    command = f'cosmotap() {{ {shlex.join(COMMAND)} "$@"; }}\n{script}'
    done = subprocess.run(["bash", "-ec", command], cwd=tmp_path, capture_output=True, text=True)

    assert done.returncode == 0, done.stdout + done.stderr
    assert Config(home=tmp_path, **tomllib.loads(settings)).has_registry
    assert "doi:10.5072/minted-dr1<" in done.stdout.partition("GetRecord")[2]
    sent = json.loads((tmp_path / "doi.json").read_text())["data"]["attributes"]
    texts = valid_record(base64.b64decode(sent["xml"]))
    assert texts("identifier") == ["10.5072/minted-dr1"]
    assert texts("creatorName") == ["Author, Test", "The minted Collaboration"]
    assert sent["url"] in texts("alternateIdentifier")
