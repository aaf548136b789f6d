"""One object for each kind of noise. `table.py` lists them, and the other layers ask the table."""
