"""The tables under `Observations` go in. `Reports` come out, and with the model a `Stream`."""
