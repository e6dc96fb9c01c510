"""A file for each rule, named as the rule is. `sample/choosing.py` gives their order."""
