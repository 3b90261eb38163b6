"""One module for each format of geodetic software, and the table that lists them."""
