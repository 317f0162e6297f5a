"""What a run shows and leaves behind: result files, the terminal view and the page."""
