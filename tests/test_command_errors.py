"""A command that meets a fault of the file system says so in one line."""

import subprocess
import sys
from pathlib import Path


def failure(*arguments, cwd, stdout=subprocess.DEVNULL):
    command = [sys.executable, "-m", "sor_hub", *arguments]
    result = subprocess.run(command, cwd=cwd, stdout=stdout, stderr=subprocess.PIPE, text=True)
    assert result.returncode == 1
    return result.stderr


def test_a_path_that_cannot_be_looked_at_is_named(tmp_path):
    name = "x" * 300
    said = failure("serve", "--config", name, cwd=tmp_path)
    assert said == f"sor-hub: cannot use {name}: File name too long\n"


def test_output_that_does_not_fit_on_the_disk_fails_the_command(tmp_path):
    with Path("/dev/full").open("wb") as full:
        said = failure("config", "init", cwd=tmp_path, stdout=full)
    assert said == "sor-hub: cannot write the output: No space left on device\n"
