"""The nearest plan to a given one that holds under the exact physics."""
