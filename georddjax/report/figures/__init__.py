"""Tables as figures. Only this folder needs matplotlib."""
