"""Text files and delimited tables, as people save them."""
