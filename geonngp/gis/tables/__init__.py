"""Private: text tables and spreadsheets as people save them, and what their cells mean."""
