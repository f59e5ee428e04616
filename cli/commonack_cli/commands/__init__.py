"""One module for each command. Heavy libraries are imported only by those that use them."""
