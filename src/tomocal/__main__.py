"""`python -m tomocal`."""

from tomocal.cli.main import main

if __name__ == "__main__":
    main()
