"""From a design to the robust tables. Nothing here fits a model or chooses a route."""
