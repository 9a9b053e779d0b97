"""`python -m sor_hub` is `sor-hub`."""

from sor_hub.cli.main import main

main()
