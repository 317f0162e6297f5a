"""The experiments of Fosson, on O-IST, O-DR and O-DISTA."""
