"""From files as people have them to checked columns."""
