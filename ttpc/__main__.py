"""`python -m ttpc`, which is how torchrun starts the command."""

from ttpc.cli import main

raise SystemExit(main())
