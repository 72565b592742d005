"""`python -m streamfilter`."""

from streamfilter.cli.main import main

if __name__ == "__main__":
    main()
