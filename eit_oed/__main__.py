"""`python -m eit_oed`."""

from eit_oed.cli.main import main

main()
