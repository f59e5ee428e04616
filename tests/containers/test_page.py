"""The compose experiment's live page, on a real Docker engine."""

import json
import os
import shlex
import subprocess
import sys

from tests.browser import needs_browser, url_of
from tests.containers.engine import ON_THE_ENGINE, output_of
from tests.support import ROOT, TIMEOUT

pytestmark = ON_THE_ENGINE
# A command prefix that runs a program where the engine's published ports are, if that isn't here.
BESIDE_THE_ENGINE = shlex.split(os.environ.get("TEST_DOCKER_EXEC", ""))
VISIT = """
import re, sys
from playwright.sync_api import expect
from tests.browser import open_page

with open_page(sys.argv[1]) as page:
    expect(page.locator("#totals")).to_contain_text(re.compile(r" [1-9][0-9,]* delivered"))
    expect(page.locator("#figures")).to_contain_text(re.compile(r"Predicted failure\\d"))
    print(page.get_by_role("status").inner_text(), flush=True)
    expect(page.locator("#verdict h2")).to_have_text("Finished")
    print(page.locator("#results").inner_text())
    assert page.errors == []
"""


@needs_browser
def test_the_page_is_published_on_loopback_and_the_rest_stays_internal(tmp_path, monkeypatch):
    # Compose v1 is a Python program too, and uses what has since been deprecated.
    monkeypatch.delenv("PYTHONWARNINGS")
    monkeypatch.setenv("COMMONACK_ROUNDS", "100000")
    tmp_path.chmod(0o755)
    shown = None
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([ROOT / "docker/experiment", "1"], cwd=tmp_path, **pipes) as experiment:
        try:
            url = url_of(experiment)
            names = output_of("docker", "ps", "-q", "--filter", "name=commonack-experiment").split()
            services = {
                one["Config"]["Labels"]["com.docker.compose.service"]: one["NetworkSettings"]
                for one in json.loads(output_of("docker", "inspect", *names))
            }
            [published] = services.pop("page")["Ports"]["9464/tcp"]
            assert url == f"http://{published['HostIp']}:{published['HostPort']}/"
            assert published["HostIp"] == "127.0.0.1"
            assert services.keys() == {"basestation", "device"}
            for service in services.values():
                [network] = service["Networks"]
                assert json.loads(output_of("docker", "network", "inspect", network))[0]["Internal"]
                assert not any(service["Ports"].values())
            visit = *BESIDE_THE_ENGINE, sys.executable, "-c", VISIT, url
            with subprocess.Popen(visit, cwd=ROOT, stdout=subprocess.PIPE, text=True) as reader:
                assert reader.stdout.readline() == "Station running\n"
                experiment.terminate()
                shown = reader.stdout.read()
        finally:
            # A second signal would interrupt the report.
            if shown is None:
                experiment.terminate()
            printed, said = experiment.communicate(timeout=TIMEOUT)
    assert (experiment.returncode, reader.returncode) == (0, 0), said
    assert shown.split() == [word for word in printed.split() if "─" not in word]
