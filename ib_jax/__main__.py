"""`python -m ib_jax`."""

from ib_jax.cli.main import main

raise SystemExit(main())
