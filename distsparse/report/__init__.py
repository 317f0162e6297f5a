"""Result files and the terminal view."""
