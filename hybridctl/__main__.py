"""``python -m hybridctl``."""

from hybridctl._cli import main

if __name__ == "__main__":
    main()
