"""Getting a plan done, on Ray or in this process, and keeping its rows."""
