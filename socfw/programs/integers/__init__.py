"""Mixed-integer programs whose answers hold with the integers fixed."""
