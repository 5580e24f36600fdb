"""`python -m elvg_jax` is the `elvg` command."""

from elvg_jax.cli._main import main

if __name__ == "__main__":
    raise SystemExit(main())
