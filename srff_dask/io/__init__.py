"""From files and objects to raw blocks of cells, and the paths and URLs that name files."""
