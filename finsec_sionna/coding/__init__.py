"""Real codes: the hash, modems, menus, their measurement and the coded design. Private."""
