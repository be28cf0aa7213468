"""`python -m jdcev_fem` is the jdcev command."""

from jdcev_fem.cli.main import main

if __name__ == "__main__":
    main()
