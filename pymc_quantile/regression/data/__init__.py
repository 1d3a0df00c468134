"""From a formula and a table to checked, standardised rows."""
