"""The daily archive job, as the hub runs it."""

import os
import subprocess
import sys
from pathlib import Path

import structlog

log = structlog.get_logger()


def run_retention(database_url: str, data_dir: Path) -> None:
    """Runs `sor-hub db archive` and waits. In the hub's own process it would take the GIL from
    the order path for seconds on end."""
    command = [sys.executable, "-P", "-m", "sor_hub", "db", "archive", f"--data-dir={data_dir}"]
    result = subprocess.run(
        command,
        env=os.environ | {"SOR_DATABASE_URL": database_url},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        errors="replace",
        check=False,
    )
    for line in result.stdout.splitlines():
        log.info("retention", result=line)
    if result.returncode:
        log.error("retention failed", cause=result.stderr.strip())
