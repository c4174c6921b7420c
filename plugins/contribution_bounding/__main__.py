"""`python -m contribution_bounding`."""

from contribution_bounding.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
