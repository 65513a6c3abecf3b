"""`python -m benchmarks.speed` races the peers."""

from .race import main

if __name__ == "__main__":
    main()
