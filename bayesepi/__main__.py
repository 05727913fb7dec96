"""``python -m bayesepi``."""

from bayesepi.cli.main import main

main()
