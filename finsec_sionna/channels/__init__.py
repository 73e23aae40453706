"""Sources of channel draws. Private: `WiretapChannel` and scenario files use them."""
