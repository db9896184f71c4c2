"""`python -m torchtpa`."""

from torchtpa.cli import main

raise SystemExit(main())
