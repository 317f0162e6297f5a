"""How processes reach each other. Knows no mathematics."""
