"""Read text files and workbooks as people and spreadsheets save them."""
