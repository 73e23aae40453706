"""An Eve who picks her place: her zone, the searches in it, and the policy against her."""
