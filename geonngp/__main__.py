"""``python -m geonngp``."""

from geonngp.cli import main

if __name__ == "__main__":
    main()
