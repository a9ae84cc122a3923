"""The algorithms that find plans and bounds. `strategy` lists them, and each works on a `problem`."""
