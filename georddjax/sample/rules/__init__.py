"""The rules, by what they look at. `sample/choosing.py` gives their order."""
