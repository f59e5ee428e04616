"""Running the command on a Python that lacks what Windows lacks."""

import os
import re
from pathlib import Path

from tests.support import ROOT, commonack

OWN_CODE = re.escape(str(ROOT)) + "/(common|basestation|device|relay|lab|cli)/"
WITHOUT_MODULES = {"PYTHONPATH": str(Path(__file__).parent / "reduced_python")}
LIKE_WINDOWS = WITHOUT_MODULES | {"ALSO_WITHOUT_SIGHUP": "1", "PYTHONIOENCODING": "cp1252"}


def commonack_on_windows(*arguments, **options):
    # On Windows, a file that is opened without an encoding gets a legacy code page. Python can
    # warn of that, and does so for some libraries too. filelock warns of having no system lock,
    # which it does have on a real Windows.
    variables = {
        "PYTHONWARNDEFAULTENCODING": "1",
        "PYTHONWARNINGS": "error,always::EncodingWarning,ignore:only soft file lock",
    }
    result = commonack(*arguments, env=os.environ | LIKE_WINDOWS | variables, **options)
    assert not re.search(rf"{OWN_CODE}.*EncodingWarning", result.stderr)
    return result
