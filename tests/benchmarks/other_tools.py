"""Where the tools that orch is compared with are installed, and how to set up pueue."""

import sys
from textwrap import dedent

from tests.support.manual import ROOT

BIN = ROOT / ".peers/bin"
CONDA_BIN = ROOT / ".peers/conda/bin"
PYTHON = BIN / "python"


def require_peers():
    if not (ROOT / ".peers/installed").exists():
        sys.exit("The other tools are missing. Run `make .peers/installed`.")


def configure_pueue(place):
    """Keep its state and its socket in the folder, and have it run commands with bash."""
    folder = place.folder / "pueue"
    folder.mkdir()
    text = f"""
        shared: {{pueue_directory: {folder}, runtime_directory: {folder}}}
        daemon: {{shell_command: [bash, -c, "{{{{ pueue_command_string }}}}"]}}
    """
    (folder / "pueue.yml").write_text(dedent(text))
    place.env["PUEUE_CONFIG_PATH"] = str(folder / "pueue.yml")
