"""The simulations behind docs/error-rates.md. Run each as `python -m tests.studies.NAME`."""
