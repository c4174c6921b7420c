"""`python -m bounded_training`."""

from bounded_training.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
