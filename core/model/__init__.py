"""The one reader of the traced model: its identity, constants, switches, derivative rules and DAE form."""
