"""A config and its tables go in. Out comes a `Project`: the checked model, its data and its options."""
